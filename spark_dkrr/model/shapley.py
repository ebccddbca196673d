"""Each column's Shapley value, against a few stored rows.

A coalition's value is the mean prediction with its columns from the row and the others from a
background row. Along an order of the columns, each column is credited with the change in value as
it joins. An order and its reverse give the exact Shapley values of any sum of terms in one or two
columns, so only higher interactions are sampled.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import permutations

import numpy as np
from scipy import sparse

from spark_dkrr.errors import DataError
from spark_dkrr.kernels import Array
from spark_dkrr.linalg.shuffle import generator
from spark_dkrr.linalg.tiles import spans
from spark_dkrr.policy import contributions as policy

#: Beyond this many columns, a row would take over 16,000 predictions.
MAX_COLUMNS = 500
_BATCH_NUMBERS = 1_000_000
# The number of the random stream that draws the orders.
_ORDER_STREAM = 4


def representative_rows(table: Array, count: int) -> Array:
    """Positions of rows, each chosen to bring the means of the columns nearest to the table's.

    The last column is the label.
    """
    deviations = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1.0)
    z = (table - table.mean(axis=0)) / deviations
    # The label counts as much as all columns. The spread counts too, or all rows would be central.
    label = z[:, -1] * z.shape[1] ** 0.5
    clipped = z.clip(-policy.MAX_Z_SCORE, policy.MAX_Z_SCORE)
    matched = np.column_stack([clipped, label, np.abs(clipped)])
    matched -= matched.mean(axis=0)
    chosen: list[int] = []
    for _ in range(min(count, len(matched))):
        mismatches = np.square(matched[chosen].sum(axis=0) + matched).sum(axis=1)
        mismatches[chosen] = np.inf
        chosen.append(int(mismatches.argmin()))
    return np.array(chosen)


def _orders(columns: int, backgrounds: int, seed: int) -> Array:
    """For each background row, some orders of the columns."""
    if columns <= policy.MAX_EXACT_COLUMNS:
        return np.array([list(permutations(range(columns)))] * backgrounds)
    ascending = np.tile(np.arange(columns), (backgrounds, 1))
    orders = generator(seed, _ORDER_STREAM).permuted(ascending, axis=1)
    return np.stack([orders, orders[:, ::-1]], axis=1)


class Explainer:
    """Shapley values of `predict`, for `count` columns. `owners` has the column of each feature.

    The values are linear in the coalitions' values, so the orders become one sparse matrix.
    """

    def __init__(
        self,
        predict: Callable[[Array], Array],
        background: Array,
        owners: Array,
        count: int,
        seed: int = 0,
    ) -> None:
        self._predict = predict
        self._background = background
        self._count = count
        # A column with no feature takes no part, and its value is zero.
        self._used_columns, self._owners = np.unique(owners, return_inverse=True)
        columns = len(self._used_columns)
        if columns > MAX_COLUMNS:
            raise DataError(
                f"contributionsCol takes up to {MAX_COLUMNS} columns, and the model has "
                f"{columns:,}. Fit on fewer, or group them in Vector columns of featuresCols."
            )
        by_background = _orders(columns, len(background), seed)
        orders = by_background.reshape(-1, columns)
        order_backgrounds = np.arange(len(background)).repeat(by_background.shape[1])

        # Step k of an order is the coalition of its first k columns, for 0 < k < columns.
        places = orders.argsort(axis=1)
        coalitions = (places[:, None] < np.arange(1, columns)[:, None]).reshape(-1, columns)
        step_backgrounds = order_backgrounds.repeat(columns - 1)
        # Equal steps are evaluated once.
        keys = np.column_stack([step_backgrounds, np.packbits(coalitions, axis=1)])
        _, first, distinct_step = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self._coalitions = coalitions[first]
        self._coalition_backgrounds = step_backgrounds[first]

        def incidence(column_of_step: Array) -> sparse.csr_matrix:
            """How often each column goes with each distinct step."""
            entries = column_of_step.ravel(), distinct_step.ravel()
            return sparse.csr_matrix((np.ones(len(keys)), entries), (columns, len(first)))

        # A step's value is added for the column that has just joined, and taken from the next one.
        self._credits = (incidence(orders[:, :-1]) - incidence(orders[:, 1:])) / len(orders)
        # The full coalition's value is the prediction, and the empty one's is the background's.
        self._share_as_last = np.bincount(orders[:, -1], minlength=columns) / len(orders)
        background_values = predict(background)
        as_first = np.bincount(orders[:, 0], background_values[order_backgrounds], columns)
        self._debit_as_first = as_first / len(orders)
        self.base = float(background_values.mean())

    @property
    def cost(self) -> int:
        """The predictions that a row takes."""
        return 1 + len(self._coalitions)

    def __call__(self, x: Array, predictions: Array) -> Array:
        """For each row, a value for each column, and then the base value."""
        width = x.shape[1]
        used = self._used_columns
        result = np.zeros((len(x), self._count + 1))
        result[:, used] = predictions[:, None] * self._share_as_last - self._debit_as_first
        result[:, -1] = self.base
        steps_at_once = max(1, min(len(self._coalitions), _BATCH_NUMBERS // width))
        rows_at_once = max(1, _BATCH_NUMBERS // (steps_at_once * width))
        for steps in spans(len(self._coalitions), steps_at_once):
            is_from_row = self._coalitions[steps][:, self._owners]
            backgrounds = self._background[self._coalition_backgrounds[steps]]
            for rows in spans(len(x), rows_at_once):
                mixed = np.where(is_from_row, x[rows, None], backgrounds)
                values = self._predict(mixed.reshape(-1, width)).reshape(len(mixed), -1)
                result[rows, used] += (self._credits[:, steps] @ values.T).T
        return result
