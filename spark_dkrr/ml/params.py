"""The Params that the Spark estimator and its model share, with their getters and setters."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from pyspark.ml.param import Param, Params

from spark_dkrr.errors import suggest
from spark_dkrr.ml.specs import DEFAULTS, PARAM_NAMES, SPECS, ParamValues, Spec
from spark_dkrr.training.settings import Settings

_GETTER_DOC = """Return the value of the Param `{name}`.

Returns
-------
{type_name}{default}
{meaning}

Examples
--------
>>> from spark_dkrr import KernelRidgeRegression
>>> KernelRidgeRegression({name}={example!r}).get{title}()
{example!r}
"""

_SETTER_DOC = """Set the Param `{name}`.

Parameters
----------
value : {type_name}{default}
{meaning}
    None clears the Param.

Returns
-------
self
    The same object, so that calls can be chained.

Examples
--------
>>> from spark_dkrr import KernelRidgeRegression
>>> KernelRidgeRegression().set{title}({example!r}).get{title}()
{example!r}
"""


class KernelRidgeParams(Params):
    """The Params of `SPECS`. One that is not set and has no default is chosen from the data."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(**DEFAULTS)

    def getOrDefault(self, param: Any) -> Any:
        """Return the value that was set, or else the preset's default, or else the default.

        Parameters
        ----------
        param : Param or str
            The Param, or its name.

        Returns
        -------
        object
            The value, or None if the Param is not set and has no default.

        Examples
        --------
        >>> from spark_dkrr import KernelRidgeRegression
        >>> KernelRidgeRegression(preset="accurate").getOrDefault("kernel")
        ['product_laplace', 'matern32', 'gaussian']
        """
        return self._value(self._resolveParam(param).name)

    def extractParamMap(self, extra: Any = None) -> Any:
        """Return every Param that has a value, with the value that `getOrDefault` gives.

        Parameters
        ----------
        extra : dict of Param to value, optional
            Values that take the place of this object's.

        Returns
        -------
        dict of Param to value

        Examples
        --------
        >>> from spark_dkrr import KernelRidgeRegression
        >>> estimator = KernelRidgeRegression()
        >>> estimator.extractParamMap({estimator.seed: 7})[estimator.seed]
        7
        """
        values = self.copy(extra)._values()
        return {
            param: values[param.name] for param in self.params if values[param.name] is not None
        }

    def _assign(self, **values: Any) -> Any:
        """Set Params by name, or clear those whose value is None, and return `self`."""
        for name, value in values.items():
            if name not in PARAM_NAMES:
                raise TypeError(f"There is no Param {name!r}. {suggest(name, PARAM_NAMES)}")
            if value is None:
                self.clear(self.getParam(name))
            else:
                self._set(**{name: value})
        return self

    def _values(self) -> ParamValues:
        given = {param.name: value for param, value in self._paramMap.items()}
        defaults = {param.name: value for param, value in self._defaultParamMap.items()}
        return ParamValues(given, defaults)

    def _value(self, name: str) -> Any:
        return self._values()[name]

    def _check_stage(self) -> None:
        self._values().check()

    def _settings(self) -> Settings:
        return self._values().to_settings()


def _capitalized(words: str) -> str:
    """Return `words` with a capital first letter. `str.capitalize` would lower the others."""
    return words[0].upper() + words[1:]


def _add_method(cls: type, verb: str, spec: Spec, method: Callable[..., Any], doc: str) -> None:
    """Add `method` to `cls` as the getter or setter of a Param, with `doc` filled in."""
    title = _capitalized(spec.name)
    method.__name__ = verb + title
    method.__qualname__ = f"{cls.__name__}.{method.__name__}"
    method.__doc__ = doc.format(
        name=spec.name,
        title=title,
        type_name=spec.type_name,
        default=" or None" if spec.default is None else f", default {spec.default!r}",
        meaning=textwrap.indent(textwrap.fill(f"{spec.name}: {spec.doc}."), "    "),
        example=spec.example,
    )
    setattr(cls, method.__name__, method)


def _getter(name: str) -> Callable[..., Any]:
    return lambda self: self._value(name)


def _setter(name: str) -> Callable[..., Any]:
    return lambda self, value: self._assign(**{name: value})


def add_setters(cls: type, specs: Iterable[Spec]) -> None:
    """Give `cls` a setter for each of these Params."""
    for spec in specs:
        _add_method(cls, "set", spec, _setter(spec.name), _SETTER_DOC)


def _add_params_and_getters() -> None:
    for spec in SPECS:
        param: Param[Any] = Param(Params._dummy(), spec.name, spec.doc, spec.converter)
        setattr(KernelRidgeParams, spec.name, param)
        _add_method(KernelRidgeParams, "get", spec, _getter(spec.name), _GETTER_DOC)


_add_params_and_getters()
