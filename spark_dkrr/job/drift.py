"""The predict command's comparison of a batch with the training rows."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from spark_dkrr.columns import drift
from spark_dkrr.columns.cells import as_matrix
from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.engine.journal import log
from spark_dkrr.errors import ParameterError
from spark_dkrr.job.scan import scan
from spark_dkrr.kernels import Array
from spark_dkrr.ml.encoder import FEATURES
from spark_dkrr.model.model import Model
from spark_dkrr.policy import columns as policy


def _add_counts(left: list[Array], right: list[Array]) -> list[Array]:
    return [total + other for total, other in zip(left, right, strict=True)]


def _count_batches(
    encoding: Encoding, histograms: list[drift.Histogram], batches: Iterable[list[pa.Array]]
) -> list[Array]:
    """Count batches of features into the bins of each training histogram."""
    width = len(encoding.features)
    totals = drift.count(encoding, histograms, np.zeros((0, width)))
    for (features,) in batches:
        counts = drift.count(encoding, histograms, as_matrix(features, width))
        totals = _add_counts(totals, counts)
    return totals


def measure(frame: DataFrame, model: Model, limit: float | None) -> dict[str, Any] | None:
    """Return the content of the drift file, or None for a model that kept no histograms.

    `limit` is the flag --max-drift. Columns above it, or with a notable drift, are logged.
    """
    encoding = model.encoding
    histograms = model.record.histograms
    if encoding is None or histograms is None:
        if limit is not None:
            raise ParameterError("--max-drift needs a model from this release. Run tune again.")
        return None
    count_task = partial(_count_batches, encoding, histograms)
    counts = scan(frame, [F.col(FEATURES)], count_task, _add_counts)
    columns = drift.compare(encoding, histograms, counts)
    unexpected = {column["column"]: column["drift"] for column in columns if not column["expected"]}
    warning_level = policy.NOTABLE_DRIFT if limit is None else min(policy.NOTABLE_DRIFT, limit)
    for name, index in unexpected.items():
        if index > warning_level:
            log.warning("Column %r has drifted from the training rows, by %.2f.", name, index)
    largest = max(unexpected.values(), default=0.0)
    log.info("The largest drift of a column is %.2f", largest)
    return {
        "rows": int(counts[0].sum()),
        "maxDrift": largest,
        "limit": limit,
        "exceeded": limit is not None and largest > limit,
        "columns": columns,
    }
