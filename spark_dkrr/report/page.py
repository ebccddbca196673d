"""Renders report.html, one page that needs no other file.

`facts` is throughout the content of summary.json. Any text from the data goes through `escape`,
most of it by way of `_element`.
"""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from html import escape
from importlib import resources
from typing import Any

from spark_dkrr.report import forecast_text
from spark_dkrr.report.summary import Summary

_HELD_OUT_EXPLANATION = (
    "The held-out RMSE on this page is the error on training rows, each predicted by a fit that "
    "left it out; the settings and any blend were chosen on those rows, so it can be a little low."
)
_FORECAST_EXPLANATION = (
    "A backtest, where there is one, forecasts the last training rows from those before them. In "
    "the forecast drawn here, a column that changes within a series has its typical recent value."
)
# The page has a section of its own for each of these lines of the summary.
_LINES_SHOWN_ELSEWHERE = ("blend", "forward RMSE", "series", "forecast")
# In this range a number is written out, where four significant digits would need an exponent.
_MIN_WRITTEN_OUT = 1e4
_MAX_WRITTEN_OUT = 1e12


def render(summary: Summary, facts: Mapping[str, Any]) -> str:
    """Return the HTML of the report. A section with nothing to show is left out."""
    try:
        figures = summary.plots()
    except ModuleNotFoundError:
        figures = None
    sections = {
        "Warnings": "".join(_element("p", warning, "warning") for warning in facts["warnings"]),
        "The forecast": _forecast(summary, _pop_figures(figures or {}, "forecast")),
        **_plot_sections(figures, summary, facts),
        "The words that matter most": _words_table(summary),
        "What was chosen": _choices(summary),
        "The members of the blend": _members_table(summary),
        "How each column was read": _columns_table(facts),
        "The paper's conditions": _diagnostics(summary),
        "This run": _run_details(facts),
    }
    body = "\n".join(
        _element("h2", heading) + content for heading, content in sections.items() if content
    )
    title = f"Predicting {facts['label']}"
    style_sheet = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{_element('title', title)}<style>{style_sheet}</style></head>\n"
        f"<body><main>{_element('h1', title)}{_error_cards(facts)}{_forecast_cards(summary)}\n"
        f"{body}</main></body></html>\n"
    )


# The sections


def _error_cards(facts: Mapping[str, Any]) -> str:
    """Return the model's error beside the baselines': on the test rows if any, else held out."""
    if "testRmse" in facts:
        rmse = facts["testRmse"]
        baseline_rmse = facts["baselineTestRmse"]
        rows = f"{facts['testRows']:,} test rows"
    else:
        rmse = facts["heldOutRmse"]
        baseline_rmse = facts["baselineHeldOutRmse"]
        rows = "held-out training rows"
    caption = f"The typical error (RMSE), in the units of {facts['label']}, on {rows}."
    if baseline_rmse["linear"] > 0:
        caption += f" {_comparison_with_linear_fit(rmse, baseline_rmse['linear'])}"
    errors = {
        "This model": rmse,
        "Linear fit": baseline_rmse["linear"],
        "Constant": baseline_rmse["constant"],
    }
    return _cards(errors, caption) + _caption(_HELD_OUT_EXPLANATION)


def _comparison_with_linear_fit(rmse: float, linear_rmse: float) -> str:
    """Return a sentence on how far the model's error is from a linear fit's."""
    relative_change = rmse / linear_rmse - 1
    percentage = f"{abs(relative_change):.0%}"
    if percentage == "0%":
        return "It is about equal to a linear fit's."
    direction = "above" if relative_change > 0 else "below"
    return f"It is {percentage} {direction} a linear fit's."


def _forecast_cards(summary: Summary) -> str:
    """Return the error on later rows beside a naive forecast's, if the table has a time column."""
    if summary.forwardRmse is None or summary.lastPeriodRmse is None:
        return ""
    naive = "Same as last season" if summary.horizon else "Same as last period"
    errors = {"On later rows": summary.forwardRmse, naive: summary.lastPeriodRmse}
    return _cards(errors, forecast_text.forward_error(summary._record))


def _forecast(summary: Summary, figures: list[Any]) -> str:
    """Return the series in words, their figures, and the members of their forecast."""
    record = summary._record
    if record.series_cols is None:
        return ""
    html = _element("p", forecast_text.series(record))
    if verdict := forecast_text.last_season(record):
        html += _element("p", verdict, "warning")
    html += _gallery(figures, _FORECAST_EXPLANATION)
    rows = [
        [member["name"], _format_cell(member["forwardRmse"]), f"{member['forwardWeight']:.0%}"]
        for member in forecast_text.forecast_members(record)
    ]
    if rows:
        html += _caption("The forecast is a blend. Each weight is a mean over the steps ahead.")
        html += _table(["Member", "Backtest RMSE", "Weight"], rows, css_class="members")
    return html


def _plot_sections(
    figures: dict[str, Any] | None, summary: Summary, facts: Mapping[str, Any]
) -> dict[str, str]:
    """Return the sections of figures, by heading."""
    if figures is None:
        return {"Plots": _caption("Install matplotlib to see the plots.")}
    caveat = " These are not forecasts." if summary.horizon else ""
    effect_figures = _pop_figures(figures, "importance", "effect of")
    error_figures = _pop_figures(figures, "error ", "predictions", "residuals")
    interval_figures = _pop_figures(figures, "intervals")
    tuning_figures = list(figures.values())
    return {
        "What drives the prediction": _gallery(
            effect_figures,
            "Each curve is the mean prediction as one column changes and the others stay. It shows "
            "what the model has learned, which need not be a cause.",
        ),
        "Where the error is": _gallery(error_figures, f"On held-out training rows.{caveat}"),
        "Whether the intervals hold": _gallery(
            interval_figures, _intervals_caption(facts) + caveat
        ),
        "Tuning": _gallery(tuning_figures, "The scores are those of the paper's mean of fits."),
    }


def _pop_figures(figures: dict[str, Any], *prefixes: str) -> list[Any]:
    """Remove from `figures` those whose names start with one of `prefixes`, and return them."""
    names = [name for name in figures if name.startswith(prefixes)]
    return [figures.pop(name) for name in names]


def _intervals_caption(facts: Mapping[str, Any]) -> str:
    caveat = (
        "The plot is of the rows that set the intervals, so it shows only how evenly they hold."
    )
    if "testCoverage" not in facts:
        return f"{caveat} Give --test for a check on other rows."
    return (
        f"{facts['testCoverage']:.1%} of the test labels are inside their "
        f"{facts['parameters']['coverage']:.0%} intervals. {caveat}"
    )


def _choices(summary: Summary) -> str:
    """Return the lines that the summary prints, but for those that have their own section."""
    lines = summary._headline()
    shown = {name: text for name, text in lines.items() if name not in _LINES_SHOWN_ELSEWHERE}
    return _definition_list(shown)


def _members_table(summary: Summary) -> str:
    """Return each member's error and weight, and with a time column those on later rows too."""
    members: list[Any] = summary._record.members or []
    if not members:
        return ""
    key_by_heading = {"Held-out RMSE": "heldOutRmse", "Weight": "weight"}
    if summary.horizon:
        # The members of the series' forecast have a table of their own.
        members = [member for member in members if member["heldOutRmse"] is not None]
    elif summary.forwardRmse is not None:
        key_by_heading |= {"Later RMSE": "forwardRmse", "Later weight": "forwardWeight"}
    rows = []
    for member in members:
        cells = [_format_cell(member[key]) for key in key_by_heading.values()]
        rows.append([member["name"], *cells])
    return _table(["Member", *key_by_heading], rows, css_class="members")


def _words_table(summary: Summary) -> str:
    words = summary._record.words
    if not words:
        return ""
    rows = [
        [word["column"], word["word"], f"{word['effect']:+.3g}", f"{word['share']:.1%}"]
        for word in words
    ]
    caption = _caption(
        "What each word adds to the additive effects, in a text of the usual length. Words that "
        "occur together share their effect."
    )
    return caption + _table(["Column", "Word", "Effect", "Rows"], rows, css_class="members")


def _columns_table(facts: Mapping[str, Any]) -> str:
    rows = [
        [column["name"], column["readAs"], f"{column['missing']:,}", column["detail"]]
        for column in facts["columns"]
    ]
    return _table(["Column", "Read as", "Missing", "Detail"], rows, css_class="columns")


def _diagnostics(summary: Summary) -> str:
    """Return the numbers that check the conditions of the paper's theory, if the fit has them."""
    diagnostics = summary.diagnostics
    if not diagnostics:
        return ""
    numbers = {name: value for name, value in diagnostics.items() if name != "advice"}
    return _definition_list({name: _format_number(value) for name, value in numbers.items()})


def _run_details(facts: Mapping[str, Any]) -> str:
    """Return what it takes to repeat the run: the versions, the seed and the time."""
    seconds = facts["timings"]["total"]
    details = {**facts["versions"], "seed": facts["seed"], "time": f"{seconds:.0f} s"}
    return _definition_list(details)


# Pieces of HTML. The classes are those of page.css.


def _element(tag: str, text: object, css_class: str = "") -> str:
    """Return an element that holds `text`, escaped."""
    attribute = f' class="{css_class}"' if css_class else ""
    return f"<{tag}{attribute}>{escape(str(text))}</{tag}>"


def _caption(text: str) -> str:
    return _element("p", text, "caption")


def _cards(values: Mapping[str, float], caption: str) -> str:
    """Return a row of large numbers, each under its title, with a caption below."""
    cards = "".join(
        f'<div class="card">{escape(title)}{_element("b", _format_number(value))}</div>'
        for title, value in values.items()
    )
    return f'<div class="cards">{cards}</div>{_caption(caption)}'


def _definition_list(values: Mapping[str, Any]) -> str:
    """Return a panel of values, each under its name."""
    items = "".join(
        f"<div>{_element('dt', name)}{_element('dd', value)}</div>"
        for name, value in values.items()
    )
    return f'<div class="panel"><dl>{items}</dl></div>'


def _table(headings: Iterable[str], rows: Iterable[Iterable[object]], css_class: str) -> str:
    head = _table_row("th", headings)
    body = "".join(_table_row("td", cells) for cells in rows)
    table = f'<table class="{css_class}"><thead>{head}</thead><tbody>{body}</tbody></table>'
    return f'<div class="panel">{table}</div>'


def _table_row(cell_tag: str, cells: Iterable[object]) -> str:
    elements = "".join(_element(cell_tag, cell) for cell in cells)
    return f"<tr>{elements}</tr>"


def _gallery(figures: list[Any], caption: str) -> str:
    """Return a caption and a grid of figures, or nothing if there are no figures."""
    if not figures:
        return ""
    images = "".join(_image(figure) for figure in figures)
    return f'{_caption(caption)}<div class="plots">{images}</div>'


def _image(figure: Any) -> str:
    """Return a figure as an image inside the page, with its title for a screen reader."""
    title = figure.axes[0].get_title("left")
    png = base64.b64encode(figure._repr_png_()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{png}">'


def _format_cell(value: float | None) -> str:
    return "" if value is None else _format_number(value)


def _format_number(value: float) -> str:
    """Return a number to four significant digits, or a large one whole, as in 1,234,567."""
    if _MIN_WRITTEN_OUT <= abs(value) < _MAX_WRITTEN_OUT:
        return f"{value:,.0f}"
    return f"{value:.4g}"
