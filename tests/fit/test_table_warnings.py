import numpy as np
import pytest
from tables import fitted, homes

TABLE = homes()


def warnings(table):
    return fitted(table).summary.warnings


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize(
    ("column", "value"), [("price", 301_500), ("size", 999_999), ("age", -7777)]
)
def test_wild_values_are_named_and_quoted(column, value, count):
    table = TABLE.copy()
    table.loc[: count - 1, column] = value
    said = warnings(table)
    assert (
        said[0].startswith(f"Column {column!r}")
        and f"{count} value(s), such as {value}," in said[0]
    )
    assert not any("skewed" in warning for warning in said)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_tail_and_a_rare_count_are_not_wild(seed):
    random = np.random.default_rng(seed)
    table = TABLE.assign(income=random.lognormal(10, 1, 400), pools=9.0 * (np.arange(400) == 3))
    assert not any("far beyond" in warning for warning in warnings(table))


@pytest.mark.parametrize(
    "copy",
    [lambda y: y, np.round, np.log, lambda y: 1.19 * y, lambda y: y.where(y.index % 10 > 0)],
)
def test_a_feature_that_is_the_label_is_named(copy):
    assert any(
        w.startswith("Column 'paid' all but")
        for w in warnings(TABLE.assign(paid=copy(TABLE.price)))
    )


def test_a_model_that_learns_nothing_says_so_and_a_sound_one_says_nothing():
    noise = np.random.default_rng(1).normal(size=400)
    assert "no better than a constant" in warnings(TABLE.assign(price=noise))[-1]
    assert not warnings(TABLE)


def test_one_wild_label_makes_no_feature_a_leak():
    rows = homes()
    rows.loc[7, "price"] *= 1000
    assert not any("all but equals" in warning for warning in fitted(rows).summary.warnings)
