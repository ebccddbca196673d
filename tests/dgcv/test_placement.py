import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import table

from spark_dkrr import DataError
from spark_dkrr.dgcv import placement
from spark_dkrr.dgcv.subsets import Subsets
from spark_dkrr.dgcv.survey import Chunk, survey
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.fit import arrays
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.linalg.block import Block, row_keys
from spark_dkrr.linalg.scaling import Moments
from spark_dkrr.linalg.shuffle import permute
from spark_dkrr.linalg.tiles import spans
from spark_dkrr.training.settings import Settings

X, Y = table(600)
FIXED = {"num_subsets": (6,), "bandwidth": 2.0, "reg_param": 1e-3}


@pytest.mark.parametrize("count", [1, 2, 5, 64, 65, 1000, 4099])
def test_permute_is_a_permutation(count):
    assert_array_equal(np.sort(permute(np.arange(count), count, -3)), np.arange(count))


@pytest.mark.parametrize("seed", range(4))
def test_row_keys_sort_as_the_rows_do(seed):
    rows = np.random.default_rng(seed).choice([-1e300, -1.5, -0.0, 0.0, 1e-300, 2.0], (200, 3))
    assert_array_equal(np.argsort(row_keys(rows), kind="stable"), np.lexsort(rows.T[::-1]))


@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
def test_moments_merge_at_any_magnitude(scale):
    w, cuts = np.random.default_rng(0).random(600), [1, 50, 400]
    parts = zip(np.split(X * scale, cuts), np.split(w, cuts), strict=True)
    merged = Moments.merge([Moments.of(*part) for part in parts])
    assert_allclose(merged.mean / scale, np.average(X, axis=0, weights=w))
    assert_allclose(merged.deviation / scale, np.sqrt(np.diag(np.cov(X.T, aweights=w, ddof=0))))


def test_order_chunks_and_buckets_do_not_change_the_model(monkeypatch):
    rows = np.random.default_rng(0).integers(0, 600, 600)
    first = fit_arrays(X[rows], Y[rows], Settings(**FIXED)).predictor.mean.expansion
    monkeypatch.setattr(placement, "BUCKET_BYTES", 4000)
    monkeypatch.setattr(arrays, "_CHUNK_ROWS", 37)
    again = fit_arrays(
        X[np.sort(rows)], Y[np.sort(rows)], Settings(**FIXED)
    ).predictor.mean.expansion
    assert_array_equal(first.coefficients, again.coefficients)
    other = fit_arrays(X[rows], Y[rows], Settings(seed=1, **FIXED)).predictor.mean.expansion
    assert (first.centres != other.centres).any()


@pytest.mark.parametrize("chunk_rows", [150, 20_000])
def test_a_bounded_sample_cuts_sorted_rows_into_even_buckets(chunk_rows, monkeypatch):
    x, ones = np.arange(20_000.0)[:, None], np.ones(20_000)
    block, sampled = Block(x, ones, ones, ones, ones.astype(int)), []
    parts = [Chunk(block.take(rows), (rows.start, 0)) for rows in spans(len(x), chunk_rows)]
    chunks = LocalEngine().hold([Chunk(block.take(slice(0))), *parts])
    monkeypatch.setattr(placement, "row_keys", lambda t: sampled.append(t.nbytes) or row_keys(t))
    splitters = placement._splitters(chunks, survey(chunks), 10, 16_000)
    assert sum(sampled) <= 16_000
    sizes = np.bincount(np.searchsorted(splitters, row_keys(Chunk(block).sortable())))
    assert_allclose(sizes, np.full(10, 2000), rtol=0.1)


def test_sorted_and_repeated_rows_give_equal_random_subsets(monkeypatch):
    monkeypatch.setattr(placement, "BUCKET_BYTES", 4000)
    x = np.concatenate([np.zeros(900), np.linspace(1, 2, 301)])[:, None]
    fit = fit_arrays(x, x[:, 0], Settings(standardization=False, **FIXED))
    assert fit.record.subset_sizes == [201] + [200] * 5
    shares = (fit.predictor.mean.expansion.centres[1:, 0] > 0).reshape(6, 200).mean(axis=1)
    assert np.abs(shares - 0.25).max() < 0.1 and np.ptp(shares) > 0


def test_units_offsets_and_the_scale_of_weights_do_not_change_the_fit():
    w, settings = np.random.default_rng(0).uniform(1, 3, 600), Settings(num_subsets=(4,))
    moved = X * [1e-7, 1e9, 3] + [0, -4e9, 1e5]
    plain = fit_arrays(X, Y, settings, weights=w, validation_weights=w)
    other = fit_arrays(moved, 1e6 * Y + 5e8, settings, weights=1e-9 * w, validation_weights=7 * w)
    assert_allclose(
        (other.predictor.predict(moved) - 5e8) / 1e6, plain.predictor.predict(X), atol=1e-7
    )
    assert_allclose(other.record.score, 1e12 * plain.record.score, rtol=1e-7)


def test_rows_that_change_between_passes_are_noticed():
    engine, ones = LocalEngine(), np.ones(600)
    parts = engine.hold([Block(X, Y, ones, ones, np.arange(600))])
    subsets = Subsets.of(engine, parts, [600], True)
    parts.items[0] = parts.items[0]._replace(y=-Y)
    with pytest.raises(DataError, match="other rows"):
        subsets.validation_rows()


@pytest.mark.parametrize(
    ("count", "rows", "width", "cores", "expected"),
    [(6, 1500, 8, 2, 1), (600, 1500, 8, 2, 8), (600, 1500, 8, 200, 1), (600, 1500, 5000, 2, 1)],
)
def test_subsets_share_a_task_only_where_cores_and_memory_allow(
    count, rows, width, cores, expected
):
    assert placement.batch_for([rows] * count, width, cores) == expected
