"""What the report says in words of a model's series and its error on later rows."""

from __future__ import annotations

from spark_dkrr.model.record import MemberScore, Record
from spark_dkrr.series.members import LAST_SEASON, NAMES


def forecast_members(record: Record) -> list[MemberScore]:
    """Return the members of the series' forecast, the one with the most weight first."""
    members = [member for member in record.members or () if member["forwardRmse"] is not None]
    members.sort(key=lambda member: -(member["forwardWeight"] or 0))
    return members if record.horizon else []


def _steps(count: int) -> str:
    return "1 step" if count == 1 else f"{count:,} steps"


def series(record: Record) -> str:
    """Return the series, their step, their seasons and the horizon."""
    if record.series_cols:
        names = " and ".join(map(repr, record.series_cols))
        sentences = [f"The rows are {record.num_series:,} series, one for each {names}."]
    else:
        sentences = ["The rows are one series."]
    step = record.time_step or ""
    length = step if step[:1].isdigit() else f"one {step}"
    sentences.append(f"A step of {record.time_col!r} is {length}.")
    if record.seasons:
        seasons = " and of ".join(map(_steps, record.seasons))
        sentences.append(f"The history is long enough to show a season of {seasons}.")
    else:
        sentences.append("The history shows no season.")
    if record.horizon:
        sentences.append(f"The forecast is tuned for up to {_steps(record.horizon)} ahead.")
    else:
        sentences.append("Only the preset 'accurate' forecasts each series from its own history.")
    return " ".join(sentences)


def forward_error(record: Record) -> str:
    """Return where the error on later rows comes from."""
    if record.errors_by_lead:
        leads = _steps(record.errors_by_lead[-1]["lead"])
        text = (
            f"The error to expect of a forecast up to {leads} ahead. It comes from forecasting the "
            "last training rows from earlier ones, and is scaled to the series' present size."
        )
    else:
        text = (
            "The error to expect of a forecast, from predicting later training rows by the earlier "
            "ones. Some settings were chosen with those rows, so it can be low."
        )
    if record.search_due is not None:
        text += " A refit runs no backtest, so this is the last full fit's figure, rescaled."
    return f"{text} The time is the column {record.time_col!r}."


def last_season(record: Record) -> str:
    """Return a plain statement if repeating the last season won the backtest or leads the blend."""
    members = forecast_members(record)
    naive = next((member for member in members if member["name"] == NAMES[LAST_SEASON]), None)
    if naive is None:
        return ""
    rmse = naive["forwardRmse"] or 0.0
    weight = naive["forwardWeight"] or 0.0
    wins = []
    if all(rmse <= (member["forwardRmse"] or 0.0) for member in members):
        wins.append("the lowest backtest error")
    if weight >= (members[0]["forwardWeight"] or 0.0):
        wins.append("the largest weight")
    if not wins:
        return ""
    return (
        f"Repeating the last season has {' and '.join(wins)} of all members. It makes up "
        f"{weight:.0%} of the forecast."
    )
