"""The one recipe, for the presets' members and for a new one."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from tables import daily_sales, error, fitted, homes, refitted, used_cars

from spark_dkrr import KernelRidgeRegressionModel, ModelFormatError, parts
from spark_dkrr.ensemble.presets import PRESETS
from spark_dkrr.members.member import Member, MemberFit, TunedMember
from spark_dkrr.model import saved_form
from spark_dkrr.training.data import unique_names


@dataclass(frozen=True, eq=False)
class Plane:
    coefficients: np.ndarray

    def evaluate(self, rows):
        return rows.x @ self.coefficients[1:] + self.coefficients[0]


class LeastSquares(Member):
    """A linear fit of a small table, with exact leave-one-out predictions."""

    name = "least squares"

    def tune(self, data, earlier):
        return [TunedMember({"ridge": 1e-6})]

    def fit(self, data, tuned, earlier):
        rows = data.table.all_rows()
        x = np.column_stack([np.ones(rows.size), rows.x])
        solver = np.linalg.solve(x.T @ x + tuned[0].params["ridge"] * np.eye(x.shape[1]), x.T)
        coefficients = solver @ rows.y
        held_out = rows.y - (rows.y - x @ coefficients) / (1 - np.einsum("ij,ji->i", x, solver))
        return [MemberFit(self.name, Plane(coefficients), held_out[: data.held_out_rows.size])]


def add_member(monkeypatch, preset, member):
    members = [*PRESETS[preset].members, member]
    monkeypatch.setitem(PRESETS, preset, PRESETS[preset]._replace(members=members))


def saved_and_loaded(model):
    content, arrays = saved_form.encode(model._model)
    metadata = {"formatVersion": saved_form.FORMAT_VERSION, **saved_form.manifest(content, arrays)}
    loaded = saved_form.decode(json.loads(json.dumps(metadata)), saved_form.pieces(arrays))
    return KernelRidgeRegressionModel._of(loaded).setFeaturesCols(model.getFeaturesCols())


@pytest.mark.parametrize("preset", PRESETS)
def test_a_new_member_is_blended_saved_and_refitted(preset, monkeypatch):
    monkeypatch.setitem(parts.SAVED_NAMES, Plane, parts.SavedName("Plane", {}))
    add_member(monkeypatch, preset, LeastSquares())
    model, new = fitted(homes(60), preset=preset), homes(300, 1)
    members = model.summary.members.set_index("name")
    assert members.weight["least squares"] > 0.15 and members.weight.sum() == pytest.approx(1)
    loaded = saved_and_loaded(model)
    assert (loaded.predict(new) == model.predict(new)).all()

    monkeypatch.delattr(LeastSquares, "tune")
    again = refitted(loaded, homes(200, 2))
    weights = again.summary.members.set_index("name").weight
    assert weights["least squares"] == members.weight["least squares"] and error(again, new) < 5.5


def test_a_model_from_before_a_member_was_added_is_refitted_without_it(monkeypatch):
    earlier = fitted(homes(60))
    add_member(monkeypatch, "paper", LeastSquares())
    assert refitted(earlier, homes(80)).summary.members is None


def test_a_model_with_an_unknown_member_is_not_refitted_without_it(monkeypatch):
    with monkeypatch.context() as patch:
        add_member(patch, "paper", LeastSquares())
        earlier = fitted(homes(60))
    with pytest.raises(ModelFormatError, match="member 'least squares', which this release lacks"):
        refitted(earlier, homes(80))


def test_a_member_that_breaks_the_interface_is_named(monkeypatch):
    class Short(LeastSquares):
        def fit(self, data, tuned, earlier):
            return [MemberFit("short", Plane(np.zeros(3)), np.zeros(3))]

    with monkeypatch.context() as patch, pytest.raises(TypeError, match="Short.fit must return"):
        add_member(patch, "paper", Short())
        fitted(homes(60))
    add_member(monkeypatch, "paper", LeastSquares())
    with pytest.raises(TypeError, match="holds a Plane.*@saved_as"):
        saved_and_loaded(fitted(homes(60)))


@pytest.mark.parametrize(
    "chosen",
    [
        {},
        {"learnFeatureScales": True, "localExperts": True, "kernel": ["matern32", "gaussian"]},
        {"preset": "accurate"},
    ],
    ids=["paper", "experts", "accurate"],
)
@pytest.mark.parametrize("table", ["cars", "sales"])
def test_the_spec_is_whole_so_a_refit_of_the_same_rows_is_the_same_model(table, chosen):
    rows = (
        used_cars(240) if table == "cars" else daily_sales(240).rename(columns={"sales": "price"})
    )
    model = saved_and_loaded(fitted(rows[:200], **chosen))
    again = refitted(model, rows[:200])
    assert_allclose(again.predictInterval(rows), model.predictInterval(rows), rtol=1e-6)
    assert again._model.record.spec == model._model.record.spec


def test_features_with_one_name_keep_parameters_of_their_own():
    assert unique_names(["a", "a", "", "a'"]) == ["a", "a'", "'", "a''"]
    rows = used_cars(200).rename(columns={"idle": "age is missing"})
    spec = fitted(rows, preset="accurate")._model.record.spec
    strengths = spec["members"][1]["params"]["strengths"]
    assert strengths["age is missing"] > 5 * strengths["age is missing'"]
