"""The next rows of a model's series, and raw columns written back from their features."""

from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from tables import homes, weekly_panel

from spark_dkrr import DataError, ParameterError
from spark_dkrr.job import flags
from spark_dkrr.sklearn import KernelRidgeRegressor

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STEPS = 30
AHEAD = 14


def regressor_of(table, **params):
    labels = np.random.default_rng(0).normal(size=len(table))
    return KernelRidgeRegressor(reg_param=0.1, bandwidth=3.0, **params).fit(table, labels)


def assert_continues(table, history_rows, **params):
    """The future rows of the table's first rows are its other rows, in value and in type."""
    future = regressor_of(table[:history_rows], **params).future_rows(AHEAD)
    expected = table[history_rows:]
    if "shop" in table:
        expected = expected.sort_values("shop", kind="stable")
    assert_frame_equal(future, expected.reset_index(drop=True))


def times(freq, start="2022-07-01", **options):
    return in_microseconds(pd.date_range(start, periods=STEPS + AHEAD, freq=freq, **options))


def in_microseconds(moments):
    """pandas 1 has nanoseconds alone."""
    return moments.as_unit("us") if hasattr(moments, "as_unit") else moments


TIMES = {
    "dates": times("D").date,
    "month ends": times(pd.offsets.MonthEnd()).date,
    "timestamps": times("10min"),
    "after the clocks change": times("h", "2024-03-30 12:00", tz="Europe/Berlin"),
    "local midnights": times("D", "2024-09-20", tz="Europe/Berlin"),
    "202401": times("MS").strftime("%Y%m").astype("int32"),
    "202401 as text": times("MS").strftime("%Y%m"),
    "202452": times("7D", "2024-05-06").strftime("%G%V").astype("int64"),
    "20240131": times("D").strftime("%Y%m%d").astype(float),
    "seconds": (times("h") - pd.Timestamp(0)) // pd.Timedelta(seconds=1),
    "2024Q1": times("QS").to_period("Q").astype(str),
    "Jan 2024": times("MS").strftime("%b %Y"),
    "2024-W01": times("7D", "2024-05-06").strftime("%G-W%V"),
    "01/31/2024": times("D").strftime("%m/%d/%Y"),
    "1.2.2024": [f"{day.day}.{day.month}.{day.year}" for day in times("D")],
    "with a T": times("h").strftime("%Y-%m-%dT%H:%M:%S"),
    "years": np.arange(STEPS + AHEAD, dtype="int16") + 1980,
    "tenths": np.arange(STEPS + AHEAD) / 10,
}


@pytest.mark.parametrize("form", TIMES)
def test_the_times_go_on_as_the_table_wrote_them(form):
    assert_continues(pd.DataFrame({"when": TIMES[form]}), STEPS, time_col="when")


def test_constant_columns_come_back_with_their_types_and_gaps():
    constants = {
        "shop": np.array([11, 12, 13], "int32"),
        "town": ["Köln", None, "a, b"],
        "zip": [1010, 8001, 1010],
        "code": ["007", "012", "007"],
        "is_large": [True, False, True],
        "has_cafe": ["Yes", "No", None],
        "area": [0.1, np.nan, 1e-7],
        "share": np.array([0.1, 0.7, 0.3], "float32"),
        "rent": [Decimal("0.10"), Decimal("19.99"), Decimal("7.00")],
        "rate": ["1,5", "2,25", "3"],
        "opened": [date(2001, 2, 3), None, date(1999, 12, 31)],
        "audit": in_microseconds(pd.DatetimeIndex(["2020-06-01 10:00"] * 3, tz="Asia/Tokyo")),
        "opens": ["08:30", "09:00", "09:15:30"],
    }
    table = pd.DataFrame({"when": times("D").date}).merge(pd.DataFrame(constants), how="cross")
    assert_continues(table, 3 * STEPS, series_cols=["shop"], categorical_cols=["zip"])


def test_a_rare_gap_in_whole_numbers_is_not_written_as_their_mean():
    shops = pd.DataFrame({"shop": range(200), "floors": pd.array([None, 2, *[1] * 198], "Int64")})
    table = pd.DataFrame({"when": times("D")[:5]}).merge(shops, how="cross")
    future = regressor_of(table, series_cols=["shop"], num_subsets=10).future_rows(1)
    assert_frame_equal(
        future.sort_values("shop", ignore_index=True)[shops.columns].astype("Int64"),
        shops.astype("Int64"),
    )


def test_changing_columns_ended_series_and_closed_days_are_left_out():
    days = pd.DataFrame({"when": pd.bdate_range("2024-01-01", periods=50)})
    table = days.merge(pd.DataFrame({"shop": ["a", "b", "c"]}), how="cross")
    table = table[(table.shop != "c") | (table.when < "2024-02-01")]
    table = table.assign(year=2024, month=table.when.dt.month, price=np.arange(len(table)) % 5)
    future = regressor_of(table).future_rows(7)
    assert list(future.columns) == ["when", "shop"] and set(future.shop) == {"a", "b"}
    assert list(future.when[:5]) == list(pd.bdate_range("2024-03-11", periods=5))
    assert len(future) == 10


def test_the_future_rows_can_be_predicted_with_a_column_left_out_or_with_no_names():
    panel = weekly_panel(stores=1, weeks=30)[["item", "week"]].assign(empty=None)
    regressor = regressor_of(panel, series_cols=["ITEM"])
    assert regressor.summary_.seriesCols == ["item"]
    assert regressor.predict(regressor.future_rows(2)).shape == (6,)
    unnamed = regressor_of(np.indices((30, 2)).reshape(2, -1).T, time_col=0, series_cols=[1])
    assert sorted(unnamed.future_rows(1).to_numpy().tolist()) == [[30, 0], [30, 1]]


@pytest.mark.parametrize("steps", [0, -1, 2.5, "3", True, None, np.nan, np.inf])
def test_steps_must_be_a_positive_whole_number(steps):
    with pytest.raises(ParameterError, match="steps must be a positive whole number"):
        regressor_of(pd.DataFrame({"when": times("D")})).future_rows(steps)


def test_a_model_with_no_series_names_the_remedy():
    with pytest.raises(DataError, match="no time column. Name one in time_col"):
        regressor_of(homes(40)).future_rows(1)
    items = pd.DataFrame({"item": [f"item {number}" for number in range(210)]})
    table = pd.DataFrame({"when": times("D")[:4]}).merge(items, how="cross")
    with pytest.raises(DataError, match="more than 200 categories.*preset='accurate'"):
        regressor_of(table, num_subsets=10).future_rows(1)


def test_the_flags_name_several_series_or_one_and_take_steps_in_place_of_an_input(tmp_path):
    tune = ["tune", "--input", "a", "--label", "y", "--output", "b"]
    for value, expected in {"store, item": ["store", "item"], "a": ["a"], "": [], "[]": []}.items():
        assert flags.parse([*tune, "--series-cols", value]).seriesCols == expected
    config = tmp_path / "flags.toml"
    for value, expected in {"[]": [], '["a, b"]': ["a, b"]}.items():
        config.write_text(f"series-cols = {value}\nhorizon = 4")
        options = flags.parse([*tune, "--config", str(config)])
        assert (options.seriesCols, options.horizon) == (expected, 4)
    predict = ["predict", "--model", "a", "--output", "b"]
    with pytest.raises(ParameterError, match="--input is required, or --steps"):
        flags.parse(predict)
    with pytest.raises(ParameterError, match="either it or --input"):
        flags.parse([*predict, "--steps", "3", "--input", "c"])
