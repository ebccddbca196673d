"""All that a fit yields."""

from __future__ import annotations

from typing import NamedTuple

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.model.predictor import Predictor
from spark_dkrr.model.record import Record


class Model(NamedTuple):
    """What predicts, what the fit found, and how raw columns are read."""

    predictor: Predictor
    record: Record
    #: How raw columns become the predictor's features. A model of format 1 has none.
    encoding: Encoding | None = None
