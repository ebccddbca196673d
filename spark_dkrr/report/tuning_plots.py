"""Draws what the tuning tried: the scores, the numbers of subsets, Newton's steps, the scales."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from spark_dkrr.model.record import Record
from spark_dkrr.report.axes import BLUE, RED, legend_below, name_rows, new_axes

# What an axis calls each value of the Param `criterion`.
_CRITERION_NAMES = {
    "dgcv": "dGCV",
    "ngcv": "mean sub-GCV",
    "cp": "Cp",
    "loo": "leave-one-out error",
}
# More bars than this would leave no room for their names.
_MAX_SHOWN_FEATURES = 12
# The colour map ends in a yellow that is too pale on white, so only this much of it is used.
_COLOUR_MAP_SHARE = 0.88
# Far from the chosen point a score can be orders of magnitude higher, and would hide the minimum.
# So the axis ends at this multiple of the chosen score, or where it shows this share of all scores.
_SHOWN_SCORE_MULTIPLE = 2
_MIN_SHOWN_SHARE_OF_SCORES = 0.3
# The room above and below the curves: a share of their range, or of the score if they are flat.
_MARGIN_SHARE_OF_RANGE = 0.06
_MARGIN_SHARE_OF_SCORE = 0.1


def tuning(record: Record) -> dict[str, Axes]:
    """Return the figures that the fit has data for, under their names in `summary.plots()`."""
    plots = {"scores": _plot_scores(record)}
    if record.subset_profile is not None:
        plots["subsets"] = _plot_subset_profile(record)
    if record.newton_path is not None:
        plots["newton"] = _plot_newton_path(record)
    if record.feature_relevance is not None:
        plots["relevance"] = _plot_feature_relevance(record)
    return plots


def _plot_scores(record: Record) -> Axes:
    """Plot the criterion against lambda, with a curve for each kernel and bandwidth."""
    criterion = _CRITERION_NAMES[record.criterion]
    axes = new_axes(f"{criterion} against λ", "λ (regParam)", criterion)
    scores = pd.DataFrame(record.scores).dropna(subset="score")
    # A kernel without a bandwidth has None there, which this turns into NaN.
    scores = scores.astype({"bandwidth": float})
    groups = scores.groupby(["kernel", "bandwidth"], dropna=False)
    curves = [points.sort_values("regParam") for _, points in groups if len(points) > 1]
    colours = colormaps["viridis"](np.linspace(0, _COLOUR_MAP_SHARE, len(curves)))
    for curve, colour in zip(curves, colours, strict=True):
        kernel = curve["kernel"].iloc[0]
        bandwidth = curve["bandwidth"].iloc[0]
        label = kernel if np.isnan(bandwidth) else f"{kernel}, {bandwidth:.3g}"
        axes.plot(curve["regParam"], curve["score"], color=colour, label=label)
    axes.set_xscale("log")
    if record.score > 0:
        _zoom_to_minimum(axes, record.score, scores["score"])
    _mark_choice(axes, record.reg_param, record.score)
    return axes


def _zoom_to_minimum(axes: Axes, chosen_score: float, scores: pd.Series) -> None:
    """Limit the y axis to the scores near the chosen one."""
    cutoff = max(_SHOWN_SCORE_MULTIPLE * chosen_score, scores.quantile(_MIN_SHOWN_SHARE_OF_SCORES))
    highest_shown = min(scores.max(), cutoff)
    margin = _MARGIN_SHARE_OF_RANGE * (highest_shown - chosen_score)
    if margin == 0:
        margin = _MARGIN_SHARE_OF_SCORE * chosen_score
    axes.set_ylim(chosen_score - margin, highest_shown + margin)


def _plot_subset_profile(record: Record) -> Axes:
    """Plot the best score for each number of subsets that was tried."""
    profile = pd.DataFrame(record.subset_profile)
    criterion = _CRITERION_NAMES[record.criterion]
    axes = new_axes("The best score for each m", "m (numSubsets)", criterion)
    axes.semilogx(profile["numSubsets"], profile["score"], "o-", color=BLUE, base=2)
    _mark_choice(axes, record.num_subsets, record.score)
    return axes


def _plot_newton_path(record: Record) -> Axes:
    """Plot the score after each step of Newton's method."""
    steps = pd.DataFrame(record.newton_path)
    axes = new_axes("Newton's path", "step", "dGCV")
    axes.plot(steps["score"], "o-", color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def _plot_feature_relevance(record: Record) -> Axes:
    """Plot the largest of the learned feature scales as bars."""
    relevance = pd.Series(record.feature_relevance, index=record.features)
    largest = relevance.nlargest(_MAX_SHOWN_FEATURES)
    axes = new_axes("Feature relevance", "learned scale, relative to the largest", "")
    axes.barh(range(len(largest)), largest, color=BLUE, height=0.65)
    name_rows(axes, list(largest.index))
    return axes


def _mark_choice(axes: Axes, x: float, y: float) -> None:
    """Put a star on the point that the tuning chose, and add the legend."""
    axes.plot(x, y, "*", color=RED, markersize=14, label="chosen", zorder=5)
    legend_below(axes)
