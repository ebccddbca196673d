import logging
import re
from collections import Counter

import pytest
from reference import table

from spark_dkrr import DataError, ParameterError
from spark_dkrr.dgcv import division
from spark_dkrr.dgcv.survey import Survey
from spark_dkrr.dgcv.sweep import slice_rows, slices_for
from spark_dkrr.engine.local import LocalEngine
from spark_dkrr.engine.machine import Machine
from spark_dkrr.engine.protocol import Task
from spark_dkrr.fit import cost, memory
from spark_dkrr.fit.arrays import fit_arrays
from spark_dkrr.model.saved_form import encode
from spark_dkrr.training.settings import Settings

X, Y = table(4000)
QUICK = {"bandwidth": 2.0, "reg_param": 1e-4, "num_subsets": (80,), "num_validation_subsets": 3}


def planned(rows, engine, **chosen):
    sizes, settings = division.even_sizes(rows, division.default_count(rows)), Settings(**chosen)
    return cost.seconds(
        sizes, 10, division.validation_limit(sizes, sizes, settings.division), settings, engine
    )


def test_default_sizes_keep_the_cost_linear():
    assert division.default_count(2000) == 1
    for rows in (2001, 3001, 8000, 60_000, 10**6, 10**7):
        sizes = division.even_sizes(rows, division.default_count(rows))
        assert 1000 <= min(sizes) <= max(sizes) <= 2000
        wanted = rows if rows <= 8000 else min(rows / 5, 20_000)
        assert (
            wanted <= division.validation_limit(sizes, sizes, Settings().division) < wanted + 2000
        )


def test_scoring_has_a_task_for_every_core_and_rows_for_every_task():
    for m in range(1, 40):
        assert all(m * slices_for(m, cores, 5000, 10**10) >= cores for cores in (2, 7, 64))
    for cores in (2, 128, 1024):
        slices = slices_for(14, cores, 1500, 10**10)
        shares = [range(1500)[slice_rows(1500, Task(0, k, slices))] for k in range(slices)]
        assert all(shares) and [row for share in shares for row in share] == list(range(1500))


def test_a_subset_too_large_for_memory_is_refused_with_the_limit():
    with pytest.raises(
        ParameterError, match=r"limit is 181 rows.*numSubsets=5 would give subsets of 80"
    ):
        fit_arrays(X[:400], Y[:400], Settings(), engine=LocalEngine(task_bytes=1 << 20))


def test_the_plan_comes_first_and_names_the_sizes(caplog):
    with caplog.at_level(logging.INFO, "spark_dkrr"):
        fit_arrays(X, Y, Settings(**QUICK))
    first = caplog.messages[0]
    assert "m = 80 subsets of up to 50 rows, m* = 3" in first and "1 bandwidth(s) x 1 λ" in first
    assert "for each task" in first and "a model of" in first and "roughly" in first


@pytest.mark.parametrize(
    "chosen", [{}, {"criterion": "ngcv"}, {"learn_feature_scales": True, "local_experts": True}]
)
def test_planned_time_is_linear_in_the_rows(chosen):
    small, large = (planned(rows, LocalEngine(2), **chosen) for rows in (10**6, 10**7))
    assert 8 < large / small < 11


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_a_bounded_fit_is_planned_to_use_every_core_for_a_model_of_one_size(preset):
    chosen = {"max_centers": 5000, "preset": preset}
    chosen |= dict.fromkeys(["learn_feature_scales", "local_experts"], preset == "accurate")
    few, many = (planned(10**9, LocalEngine(cores), **chosen) for cores in (64, 512))
    sizes = {cost.model_bytes(rows, 10, Settings(**chosen)) for rows in (10**6, 10**9)}
    assert few / many > 6 and len(sizes) == 1


def test_an_unwieldy_exact_model_gets_advice(monkeypatch):
    monkeypatch.setattr(memory, "_UNWIELDY_ROWS", 1000)
    exact, bounded = (fit_arrays(X, Y, Settings(**QUICK, max_centers=n)) for n in (None, 500))
    assert "Set maxCenters" in exact.record.warnings[0] and not bounded.record.warnings


@pytest.mark.parametrize("experts", [False, True])
def test_the_planned_size_is_near_the_models(experts):
    settings = Settings(**QUICK, local_experts=experts)
    arrays = encode(fit_arrays(X, Y, settings))[1]
    size = sum(
        a.nbytes
        for name, a in arrays.items()
        if not re.search("Intervals|Scaling|Skew|Outside|examples", name)
    )
    assert 0.9 * size <= cost.model_bytes(*X.shape, settings) <= (1.3 if experts else 1) * size


def test_a_model_too_large_for_the_driver_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "this_machine", lambda: Machine(2 * X.nbytes, 2))
    with pytest.raises(DataError, match=r"4,000 rows.*larger driver"):
        fit_arrays(X, Y, Settings(**QUICK))


@pytest.mark.parametrize("room", [1, 2])
def test_a_model_too_large_for_a_task_is_fitted_with_a_warning(room):
    found = fit_arrays(X, Y, Settings(**QUICK), engine=LocalEngine(task_bytes=room * X.nbytes))
    assert any("set maxCenters" in text for text in found.record.warnings) == (room == 1)


def test_a_tasks_memory_counts_its_wave_unless_the_model_is_bounded():
    found = Survey(Counter({0: 10**8}), 10, Counter(), Machine(64 << 30, 8), X[:0])
    sizes, engine = division.even_sizes(10**8, 66_667), LocalEngine(512, 256 << 20)
    exact, bounded = (
        memory._peak_bytes(engine, found, sizes, Settings(max_centers=max_centers), 69 << 20)
        for max_centers in (None, 5000)
    )
    assert exact > (100 + 69 + 256) << 20 > bounded > (100 + 69) << 20


@pytest.mark.parametrize(("rows", "width", "measured"), [(20_000, 150, 624), (200_000, 10, 445)])
def test_the_accurate_presets_plan_covers_the_peaks_in_the_docs(rows, width, measured):
    found = Survey(Counter({0: rows}), width, Counter(), Machine(64 << 30, 8), X[:0])
    sizes = division.even_sizes(rows, division.default_count(rows))
    settings = Settings(preset="accurate", learn_feature_scales=True, local_experts=True)
    planned = memory.check_memory(LocalEngine(2), found, sizes, settings) >> 20
    assert measured <= planned <= 1.5 * measured
