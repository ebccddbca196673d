from contextlib import ExitStack

import numpy as np
import pytest

from spark_dkrr.dgcv import shuffling
from spark_dkrr.dgcv.shuffling import Shuffle, joined, shuffle_rows, stages
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.linalg.block import Block


@pytest.mark.parametrize(("sources", "targets"), [(3, 5), (200, 90), (40, 900)])
def test_every_row_reaches_its_target_once_through_any_stages(sources, targets, monkeypatch):
    monkeypatch.setattr(shuffling, "_HELD_BYTES", 40 * 600)
    wanted, ones = np.random.default_rng(0).integers(0, targets, 20_000), np.ones(20_000)
    rows = Block(ones[:, None], np.arange(20_000), ones, ones, wanted)
    parts = LocalEngine().hold(rows.take(slice(k, None, sources)) for k in range(sources))
    shuffle = Shuffle(20_000, 40, sources, targets)
    assert bool(stages(shuffle)) == (sources > 3)
    with ExitStack() as stack:
        made = shuffle_rows(
            stack, parts, lambda _, b: (b, b.key), lambda _, p: joined(p).y, shuffle
        )
        found = made.map(lambda task, held: (task.id, sorted(held)))
    assert found == [(k, np.flatnonzero(wanted == k).tolist()) for k in range(targets)]


def test_chunks_that_share_a_number_count_one_by_one():
    shuffle = Shuffle(10**9, 112, 2048, 6676)
    assert not stages(shuffle) and stages(shuffle._replace(items=30_000))


@pytest.mark.parametrize("rows", [10**6, 10**8, 10**9])
@pytest.mark.parametrize("source_rows", [1500, 150_000])
def test_fragments_stay_large_at_any_size(rows, source_rows):
    sources, targets = rows // source_rows, rows // 1500
    widths, shards = np.array([(targets, sources), *stages(Shuffle(rows, 112, sources, targets))]).T
    fragments = -(-targets // widths) * shards * (widths / [*widths[1:], 1])
    assert len(widths) <= 4 and rows / fragments.max() > 12
