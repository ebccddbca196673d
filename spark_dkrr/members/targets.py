"""Target transforms: a member fits the label itself or, where that is skewed, its logarithm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spark_dkrr.errors import DataError
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.block import Block
from spark_dkrr.members.member import MemberFit
from spark_dkrr.parts import Part, Rows, saved_as
from spark_dkrr.policy import targets as policy


@saved_as("Unlogged", log_prediction="member")
@dataclass(frozen=True, eq=False)
class InverseLog:
    """`factor * exp(min(log_prediction, ceiling)) - shift`"""

    log_prediction: Part[Array]
    shift: float
    factor: float
    ceiling: float

    def of_logs(self, logs: Array) -> Array:
        """The labels for these predicted logarithms."""
        labels: Array = self.factor * np.exp(np.minimum(logs, self.ceiling)) - self.shift
        return labels

    def evaluate(self, rows: Rows) -> Array:
        return self.of_logs(rows.of(self.log_prediction))


@saved_as("Clipped", prediction="member")
@dataclass(frozen=True, eq=False)
class Clipped:
    """A prediction that is held within limits. None is no limit."""

    prediction: Part[Array]
    low: float | None
    high: float | None

    def evaluate(self, rows: Rows) -> Array:
        return np.clip(rows.of(self.prediction), self.low, self.high)


@dataclass(frozen=True)
class TargetTransform:
    """The identity, which other transforms extend. All keep predictions within the limits."""

    #: Its name in saved parameters.
    name: ClassVar[str] = "identity"
    #: What it adds to the name of a member.
    suffix: ClassVar[str] = ""

    low: float | None = None
    high: float | None = None

    def __call__(self, labels: Array) -> Array:
        """The target that a member is fitted to."""
        return labels

    def inverse(self, fit: MemberFit, held_out_rows: Block) -> MemberFit:
        """A fit of the target, as a fit of the label."""
        if self.low is None and self.high is None:
            return fit
        return fit._replace(
            part=Clipped(fit.part, self.low, self.high),
            held_out=np.clip(fit.held_out, self.low, self.high),
        )


@dataclass(frozen=True)
class LogTransform(TargetTransform):
    """`log(label + shift)`"""

    name = "log"
    suffix = ", log"

    shift: float = 0.0
    #: The highest logarithm that a member may predict.
    ceiling: float = 0.0

    def __call__(self, labels: Array) -> Array:
        return np.log(labels + self.shift)

    def inverse(self, fit: MemberFit, held_out_rows: Block) -> MemberFit:
        """The exponential of a mean logarithm is below the mean. A smearing factor mends that:

        factor = Σ w (label + shift) / Σ w exp(predicted logarithm), over the held-out rows.
        """
        unsmeared = np.exp(np.minimum(fit.held_out, self.ceiling))
        ratios = (held_out_rows.y + self.shift) / unsmeared
        # Beside a majority of zeros, every other label would seem wild.
        labels = unsmeared * np.minimum(ratios, _ratio_limit(ratios[held_out_rows.y > 0]))
        factor = float(held_out_rows.w @ labels / (held_out_rows.w @ unsmeared))
        part = InverseLog(fit.part, self.shift, factor, self.ceiling)
        in_label_units = fit._replace(
            name=fit.name + self.suffix, part=part, held_out=part.of_logs(fit.held_out)
        )
        return super().inverse(in_label_units, held_out_rows)


def _ratio_limit(ratios: Array) -> float:
    """The most that a label counts for, in predictions: no limit, unless a few stand far apart."""
    few = max(policy.FEW_WILD_LABELS, int(policy.WILD_LABELS_SHARE * len(ratios)))
    few = min(few, len(ratios) // policy.LABELS_PER_WILD_LABEL)
    largest = np.sort(ratios)[::-1][: few + 1]
    below_a_gap = largest[1:][largest[:-1] > policy.WILD_RATIO_GAP * largest[1:]]
    return max(float(below_a_gap.min(initial=np.inf)), policy.WILD_RATIO_FLOOR)


def transforms_to_try(labels: Array, label_range: tuple[float, float]) -> list[TargetTransform]:
    """The identity, and the logarithm for a skewed label that is never negative.

    `labels` is a sample, and `label_range` is that of all rows.
    """
    standardized = (labels - labels.mean()) / (labels.std() or 1.0)
    is_skewed = np.mean(standardized**3) > policy.LOG_SKEWNESS
    # Any transform of a label with two values is a linear one, and changes no fit.
    is_binary = len(np.unique(labels)) <= 2
    names = [TargetTransform.name]
    if is_skewed and label_range[0] >= 0 and not is_binary:
        names.append(LogTransform.name)
    return [transform_named(name, labels, label_range) for name in names]


def transform_named(name: str, labels: Array, label_range: tuple[float, float]) -> TargetTransform:
    """The transform of that name, with the limits and the shift that suit these labels."""
    lowest, highest = label_range
    low = _limit(labels, lowest)
    high = _limit(labels, highest)
    if name == TargetTransform.name:
        return TargetTransform(low, high)
    if lowest < 0 or highest <= 0:
        raise DataError(
            f"The earlier model fits the label's logarithm, but the new labels go down to "
            f"{lowest:g}. Mend those rows, or fit without the earlier model."
        )
    positive = labels[labels > 0] if labels.max() > 0 else np.array([highest])
    small_label = float(np.quantile(positive, policy.SHIFT_QUANTILE))
    shift = small_label if lowest < policy.NEAR_ZERO * small_label else 0.0
    ceiling = float(np.log(highest + shift)) + policy.LOG_HEADROOM
    return LogTransform(low, high, shift, ceiling)


def _limit(labels: Array, end: float) -> float | None:
    """An end of the label's range, if so many rows have it that it must be a limit."""
    is_pile = np.count_nonzero(labels == end) > policy.PILE_ROWS + policy.PILE_SHARE * len(labels)
    return end if is_pile else None
