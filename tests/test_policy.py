"""A threshold that nothing reads would mislead a reader, and an ablation of it would show 1.000."""

import ast
import importlib
import pkgutil
from pathlib import Path

from spark_dkrr import policy

PACKAGE = Path(policy.__file__).parent.parent


def thresholds_read_by(source):
    """The pairs of module and name that the source reads as `policy.NAME`, under any alias."""
    nodes = list(ast.walk(ast.parse(source)))
    modules = {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module == policy.__name__:
            modules |= {alias.asname or alias.name: alias.name for alias in node.names}
    return {
        (modules[node.value.id], node.attr)
        for node in nodes
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in modules
    }


def test_the_package_reads_every_threshold():
    defined = set()
    for module in pkgutil.iter_modules(policy.__path__):
        names = vars(importlib.import_module(f"{policy.__name__}.{module.name}"))
        defined |= {(module.name, name) for name in names if name.isupper()}
    read = set()
    for path in PACKAGE.rglob("*.py"):
        read |= thresholds_read_by(path.read_text(encoding="utf-8"))
    assert ("dgcv", "SUBSET_ROWS") in defined
    assert defined == read
