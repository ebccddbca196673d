"""Finding a kernel by its name, and saving one as JSON."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from spark_dkrr.errors import ModelFormatError, ParameterError, suggest
from spark_dkrr.kernels.additive import PREFIX, Additive
from spark_dkrr.kernels.base import Kernel

K = TypeVar("K", bound=type[Kernel])

_classes: dict[str, type[Kernel]] = {}


def register_kernel(name: str) -> Callable[[K], K]:
    """Make a subclass of `Kernel` available to the Param `kernel`, and to `load`.

    A saved model holds its kernel's name and fields but no code, so define the class before you
    load the model. A class in a notebook or a script travels to the executors. One in a module
    must be importable there.

    Parameters
    ----------
    name : str
        The kernel's name. Its additive form gets the name "additive_" + name.

    Returns
    -------
    callable
        A class decorator. It also makes the class a frozen dataclass, if it is no dataclass yet.

    Raises
    ------
    ParameterError
        If the name is that of a built-in kernel, or starts with "additive_".

    Examples
    --------
    >>> from spark_dkrr import Kernel, KernelRidgeRegression, register_kernel
    >>> @register_kernel("affine")
    ... class Affine(Kernel):
    ...     def __call__(self, x, z):
    ...         return 1 + x @ z.T
    >>> rows = spark.createDataFrame([(x, 2.0 * x) for x in range(30)], ["x", "label"])
    >>> model = KernelRidgeRegression(featuresCols=["x"], kernel="affine").fit(rows)
    >>> model.summary.kernel, round(model.predict([10]))
    ('affine', 20)
    """

    def register(cls: K) -> K:
        built_in = name in _classes and _classes[name].__module__.startswith("spark_dkrr.")
        if built_in or name.startswith(PREFIX):
            raise ParameterError(f"The kernel name {name!r} is taken. Choose another.")
        if "__dataclass_fields__" not in vars(cls):
            dataclasses.dataclass(frozen=True)(cls)
        cls.name = name
        if not cls.tunable and hasattr(cls, "bandwidth"):
            cls.tunable = ("bandwidth",)
        _classes[name] = cls
        return cls

    return register


def kernel_names() -> list[str]:
    """Return the names of the registered kernels, and then those of their additive forms."""
    return [*_classes, *(PREFIX + name for name in _classes)]


def make_kernel(name: str, *, degree: int = 2, order: int = 2, interactions: int = 1) -> Kernel:
    """Return the kernel of this name, with `degree` and `order` if it has such fields."""
    if name not in kernel_names():
        raise ParameterError(f"kernel {name!r} is not known. {suggest(name, kernel_names())}")
    cls = _classes[name.removeprefix(PREFIX)]
    field_names = {field.name for field in dataclasses.fields(cls)}
    arguments = {"degree": degree, "order": order}
    kernel = cls(**{key: value for key, value in arguments.items() if key in field_names})
    return Additive(kernel, interactions) if name.startswith(PREFIX) else kernel


def kernel_to_json(kernel: Kernel) -> dict[str, Any]:
    """Return a kernel's name and fields. These are part of a saved model's format."""
    if isinstance(kernel, Additive):
        return {**kernel_to_json(kernel.base), "interactions": kernel.interactions}
    return {
        "name": kernel.name,
        "module": type(kernel).__module__,
        "fields": dataclasses.asdict(kernel),
    }


def kernel_from_json(saved: dict[str, Any]) -> Kernel:
    """Return a saved kernel. Its module is never imported, so that loading runs no code."""
    if saved["name"] not in _classes:
        raise ModelFormatError(
            f"The model uses the kernel {saved['name']!r}, which is not registered. Import or run "
            f"the code that defines it (module {saved['module']!r}) before you load the model."
        )
    fields = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in saved["fields"].items()
    }
    kernel = _classes[saved["name"]](**fields)
    return Additive(kernel, saved["interactions"]) if "interactions" in saved else kernel
