"""The Params that the estimator and the model share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from pyspark.ml.param import Param, Params

from spark_dkrr.errors import ParameterError, suggest
from spark_dkrr.ml.specs import DEFAULTS, PRESETS, SPECS, Spec
from spark_dkrr.model.record import snake_case
from spark_dkrr.training.settings import (
    Settings,
    check_choice,
    check_coverage,
    checked_probabilities,
)


def _install(cls: type, verb: str, spec: Spec, method: Callable[..., Any]) -> None:
    method.__name__ = verb + spec.name[0].upper() + spec.name[1:]
    method.__doc__ = f"{verb.capitalize()} {spec.name}: {spec.doc}."
    setattr(cls, method.__name__, method)


def add_setters(cls: type, specs: Iterable[Spec]) -> None:
    def setter(name: str) -> Callable[..., Any]:
        return lambda self, value: self._assign(**{name: value})

    for spec in specs:
        _install(cls, "set", spec, setter(spec.name))


class KernelRidgeParams(Params):
    """A Param that is None, or was never set and has no default, is left to the data."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**DEFAULTS)

    def _assign(self, **values: Any) -> Any:
        for name, value in values.items():
            if name not in self._names():
                raise TypeError(f"There is no Param {name!r}. {suggest(name, self._names())}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    @staticmethod
    def _names() -> list[str]:
        return [spec.name for spec in SPECS]

    def _value(self, name: str) -> Any:
        value = self._paramMap.get(self.getParam(name))
        if value is not None:
            return value
        preset = PRESETS.get(self._value("preset"), {}) if name != "preset" else {}
        return preset.get(name, self._defaultParamMap.get(self.getParam(name)))

    def getOrDefault(self, param: Any) -> Any:
        """The value that was set, or else the preset's, or else the default."""
        return self._value(self._resolveParam(param).name)

    def extractParamMap(self, extra: Any = None) -> Any:
        """The values in force, with the preset's in place of the defaults."""
        merged = self.copy(extra)
        in_force = {param: merged._value(param.name) for param in self.params}
        return {param: value for param, value in in_force.items() if value is not None}

    def _check_stage(self) -> None:
        check_choice("preset", self._value("preset"), tuple(PRESETS))
        check_choice(
            "handleInvalid", self._value("handleInvalid"), ("error", "skip", "keep", "impute")
        )
        check_choice("precision", self._value("precision"), ("float64", "float32"))
        check_coverage(self._value("coverage"))
        checked_probabilities(self._value("quantileProbabilities"))
        if self._value("featuresCols") == []:
            raise ParameterError("featuresCols is an empty list. Name at least one column.")

    def _settings(self) -> Settings:
        self._check_stage()
        wanted = {field.name for field in fields(Settings)}
        values: dict[str, Any] = {}
        for name in self._names():
            field, value = snake_case(name), self._value(name)
            if field in ("kernel", "num_subsets") and isinstance(value, str | int):
                value = [value]
            if field in wanted:
                values[field] = tuple(value) if isinstance(value, list) else value
        values["criterion"] = self._paramMap.get(self.getParam("criterion"))
        values["given_subsets"] = bool(self._value("subsetCol")) or not self._value("shuffle")
        return Settings(**values)


def _getter(name: str) -> Callable[..., Any]:
    return lambda self: self._value(name)


for _spec in SPECS:
    _param: Param[Any] = Param(Params._dummy(), _spec.name, _spec.doc, _spec.converter)
    setattr(KernelRidgeParams, _spec.name, _param)
    _install(KernelRidgeParams, "get", _spec, _getter(_spec.name))
