import numpy as np
import pytest
from reference import rmse, table

from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.model.compression import compressed
from spark_dkrr.training.settings import Settings


@pytest.mark.parametrize("name", ["gaussian", "matern32", "polynomial"])
def test_compression_meets_its_size_or_tolerance_and_reports_the_true_error(name):
    x = np.random.default_rng(0).uniform(-2, 2, (6000, 2))
    y = np.sin(1.5 * x[:, 0]) + 0.4 * x[:, 1] + 0.2 * table(6000, 1)[0][:, 0]
    full = fit_arrays(x[:3000], y[:3000], Settings(kernel=(name,), num_subsets=(10,)))
    x, small = x[3000:], compressed(full, 40, None, 0)
    found = small.record.compression
    assert len(small.predictor.mean.expansion.centres) == found["numCenters"] == 40
    actual = rmse(small.predictor.predict(x), full.predictor.predict(x))
    assert actual < 0.05 and (actual < 1e-6 or 0.25 < found["rmsError"] / actual < 4)
    found = compressed(full, None, 0.003, 0).record.compression
    assert found["relativeError"] <= 0.003 and found["numCenters"] <= 1024
    assert compressed(full, 5000, None, 0).predictor.mean.expansion is full.predictor.mean.expansion
