"""All that the searches of a fit chose, as plain JSON. A model saves it, and a refit reads it."""

from __future__ import annotations

from typing import NotRequired, TypedDict

from spark_dkrr.members.member import Params
from spark_dkrr.series.fit import SeriesSpec


class MemberSpec(TypedDict):
    """One variant of a member."""

    #: The member's `name`.
    member: str
    params: Params
    weight: float


class GroupSpec(TypedDict):
    """What tells the groups apart."""

    columns: list[str]
    #: Whether the one column is `groupCol`. Otherwise they are features that were found.
    named: bool


class EnsembleSpec(TypedDict):
    """Its keys are part of the saved format."""

    preset: str
    members: list[MemberSpec]
    #: The forecaster's parameters. None with no time column, or with too short a history.
    forecaster: Params | None
    #: None if the table was not series.
    series: NotRequired[SeriesSpec | None]
    #: None if the rows were not in groups.
    groups: NotRequired[GroupSpec | None]
