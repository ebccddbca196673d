"""A column of times with no date, such as `18:30` or `6:15 pm`."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from spark_dkrr.columns import dates
from spark_dkrr.columns.cells import Array
from spark_dkrr.columns.kinds.scalar import Scalar
from spark_dkrr.columns.profile import Profile, Reading

_SECONDS_PER_HOUR = 3600


class TimeOfDay(Scalar):
    """Hours since midnight."""

    kind = "time"

    @classmethod
    def claimed_cells(cls, name: str, profile: Profile) -> int:
        return profile.reading("time").count

    def reading(self, profile: Profile) -> Reading:
        return profile.reading("time")

    def _details(self, profile: Profile) -> list[str]:
        return ["hours since midnight"]

    def _parse(self, text: pa.Array) -> Array:
        return dates.hours(text)

    def write(self, values: Array) -> pa.Array:
        cells = []
        for total in (np.nan_to_num(values) * _SECONDS_PER_HOUR).round(6).tolist():
            minutes, seconds = divmod(total, 60)
            cell = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}"
            cells.append(f"{cell}:{seconds:09.6f}".rstrip("0").rstrip(".") if seconds else cell)
        return pa.array(cells, pa.string(), mask=np.isnan(values))
