"""Sending a value, such as a model, to the executors, for as long as a DataFrame may use it."""

from __future__ import annotations

import pickle
import uuid
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, NamedTuple

import numpy as np
from pyspark import cloudpickle
from pyspark.sql import SparkSession

from spark_dkrr.engine.protocol import Inline, Shared, T
from spark_dkrr.engine.session import is_connect, upload

if TYPE_CHECKING:
    from pyspark import SparkContext

#: On Connect, a value up to this size travels inside its function. A message holds 128 MiB, and a
#: query may hold several functions.
INLINE_BYTES = 8 << 20
#: On classic Spark, a larger array is cut into pieces of this size, because a JVM holds each
#: broadcast whole. So a model need not fit in the JVM's heap.
BROADCAST_BYTES = 32 << 20


class _ArrayInPieces(NamedTuple):
    """The bytes of one large array, as several broadcasts."""

    size: int
    #: Each piece's place among the bytes, and its broadcast.
    pieces: list[tuple[slice, Any]]

    @staticmethod
    def broadcast(context: SparkContext, data: memoryview) -> _ArrayInPieces:
        pieces = []
        for start in range(0, len(data), BROADCAST_BYTES):
            span = slice(start, start + BROADCAST_BYTES)
            pieces.append((span, context.broadcast({"bytes": data[span].tobytes()})))
        return _ArrayInPieces(len(data), pieces)

    def assemble(self) -> Any:
        """Return the bytes as one buffer, and free each piece as soon as it is copied."""
        buffer = np.empty(self.size, np.uint8)
        for span, piece in self.pieces:
            buffer[span] = np.frombuffer(piece.value.pop("bytes"), np.uint8)
        return buffer


class _Broadcasts(Generic[T]):
    """A value as one broadcast of its pickle, and further ones for its large arrays.

    A worker keeps the broadcasts that it has read. Each is a dictionary, so that its bytes can be
    taken out once they are used, and the whole value kept in their place for later tasks.
    """

    def __init__(self, context: SparkContext, value: T) -> None:
        self._large_arrays: list[_ArrayInPieces] = []

        def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
            data = buffer.raw()
            if len(data) <= BROADCAST_BYTES:
                return True
            self._large_arrays.append(_ArrayInPieces.broadcast(context, data))
            return False

        # Unlike a broadcast's own pickle, this one carries classes defined in a notebook.
        # Protocol 5 offers each array's buffer to the callback.
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=stays_in_pickle)
        self._pickle: Any = context.broadcast({"bytes": pickled})

    @property
    def value(self) -> T:
        worker_cache = self._pickle.value
        if "value" not in worker_cache:
            buffers = [array.assemble() for array in self._large_arrays]
            worker_cache["value"] = pickle.loads(worker_cache.pop("bytes"), buffers=buffers)
        value: T = worker_cache["value"]
        return value


@lru_cache(maxsize=1)
def _read_artifact(name: str) -> Any:
    """Return the value in an artifact. A worker keeps only the latest, since each is large."""
    from pyspark import SparkFiles

    with open(SparkFiles.get(name), "rb") as file:
        return pickle.load(file)


@dataclass(frozen=True)
class _Artifact(Generic[T]):
    """A value in a file that a Connect session has sent to its executors."""

    name: str

    @property
    def value(self) -> T:
        value: T = _read_artifact(self.name)
        return value


def publish(spark: SparkSession, value: T, inline_bytes: int = INLINE_BYTES) -> Shared[T]:
    """Return a handle by which tasks can read `value`.

    On classic Spark the value is broadcast. On Connect it travels inside the function, or above
    `inline_bytes` as an artifact, which lasts as long as the session.
    """
    if not is_connect(spark):
        return _Broadcasts(spark.sparkContext, value)
    pickled = cloudpickle.dumps(value)
    if len(pickled) <= inline_bytes:
        return Inline(value)
    name = f"spark_dkrr_{uuid.uuid4().hex}.bin"
    upload(spark, name, pickled, file=True)
    return _Artifact(name)
