"""The interface of a member: one way to predict the label, which a preset can list and blend."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

from spark_dkrr.kernels import Array
from spark_dkrr.parts import Part
from spark_dkrr.training.data import TrainingData

T = TypeVar("T")

#: Plain JSON: text, numbers, booleans, lists and dictionaries.
Params = Mapping[str, Any]


class TunedMember(NamedTuple):
    """One variant of a member whose search is done. It is all that a refit knows of that search."""

    #: What the search chose. They are saved with the model, so they are a format. Key them by
    #: `data.features.names` and not by position, because a refit's rows may have other categories.
    params: Params
    #: What else the search found, for `fit` or for later members. It is None in a refit.
    details: Any = None
    #: The variant's weight in the blend. It is known only in a refit.
    weight: float | None = None


class MemberFit(NamedTuple):
    """One variant of a member, fitted to all rows."""

    #: Its name in `summary.members`.
    name: str
    #: The function that predicts the label. It is saved with the model.
    part: Part[Array]
    #: What it predicts for each of `data.held_out_rows` when that row is left out of the fit, in
    #: their order and in the label's units.
    #: The weights and the stated error rest on these, so they must not have seen their own labels.
    held_out: Array
    #: What else the fit found, for later members and for the summary. It is not saved.
    details: Any = None


@dataclass
class EarlierMembers:
    """The results of the members that stand earlier in the preset, for one that builds on them."""

    tuned: list[TunedMember] = field(default_factory=list)
    fits: list[MemberFit] = field(default_factory=list)

    def details(self, details_class: type[T]) -> list[T]:
        """The `details` of one class that those members left, in their order."""
        results: list[TunedMember | MemberFit] = [*self.tuned, *self.fits]
        return [result.details for result in results if isinstance(result.details, details_class)]


class Member(ABC):
    """One way to predict the label. It holds no state, and both methods run on the driver.

    A fit calls `tune` and then `fit`. A refit calls `fit` alone, with the saved parameters.
    """

    #: The key of its parameters in a saved model. It never changes.
    name: ClassVar[str]
    #: Whether a refit fits it even with no weight, because others or the summary depend on it.
    is_required: ClassVar[bool] = False

    @abstractmethod
    def tune(self, data: TrainingData, earlier: EarlierMembers) -> list[TunedMember]:
        """Search, and return the variants that are worth a fit: none, one or several."""

    @abstractmethod
    def fit(
        self, data: TrainingData, tuned: Sequence[TunedMember], earlier: EarlierMembers
    ) -> list[MemberFit]:
        """Fit each variant to all rows, with no search. `tuned` is never empty."""
