"""The figures of a model of series: history, backtest and forecast, and the error by lead."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spark_dkrr.kernels import Array
from spark_dkrr.model.model import Model
from spark_dkrr.model.record import Curve, ForecastPlot
from spark_dkrr.report.axes import BLUE, GREY, RED, as_dates, legend_below, new_axes, short
from spark_dkrr.series.errors import LeadError

#: A title is wrapped at this many characters, which fit above a figure.
_TITLE_WIDTH = 44
#: A curve with at most this many points has a marker at each, so that even one point shows.
_MAX_MARKED_POINTS = 15


def _marker(points: int) -> str:
    return "." if points <= _MAX_MARKED_POINTS else ""


def _series_plot(plot: ForecastPlot, time_col: str, is_date: bool) -> Axes:
    title = fill(plot["title"], _TITLE_WIDTH, max_lines=2, placeholder="…")
    axes = new_axes(title, short(time_col), "")

    def draw(curve: Curve, name: str, colour: str, width: float) -> Array:
        x = as_dates(axes, curve["times"]) if is_date else np.array(curve["times"])
        if len(x):
            marker = _marker(len(x))
            axes.plot(x, curve["values"], color=colour, linewidth=width, marker=marker, label=name)
        return x

    draw(plot["history"], "history", GREY, 1)
    draw(plot["backtest"], "backtest", RED, 1.4)
    x = draw(plot["forecast"], "forecast", BLUE, 1.4)
    if plot["lower"]:
        lower = plot["lower"]
        axes.fill_between(x, lower, plot["upper"], color=BLUE, alpha=0.2, label="90% interval")
    legend_below(axes, columns=4)
    return axes


def _lead_plot(errors: Sequence[LeadError]) -> Axes:
    axes = new_axes("Backtest error by steps ahead", "steps ahead", "RMSE")
    leads = [row["lead"] for row in errors]
    marker = _marker(len(leads))
    axes.plot(leads, [row["rmse"] for row in errors], color=BLUE, marker=marker, label="forecast")
    naive = [row["lastPeriodRmse"] for row in errors]
    axes.plot(leads, naive, color=GREY, marker=marker, label="last season")
    axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
    axes.set_ylim(bottom=0)
    legend_below(axes)
    return axes


def forecasts(model: Model) -> dict[str, Axes]:
    """Return the figures by name. A model that does not forecast series has none."""
    _, record, encoding = model
    plots = {}
    if encoding and record.time_col:
        _, _, is_date = encoding.time_range
        for plot in record.forecast_plots or ():
            plots[f"forecast: {plot['title']}"] = _series_plot(plot, record.time_col, is_date)
    if record.errors_by_lead:
        plots["forecast error by lead"] = _lead_plot(record.errors_by_lead)
    return plots
