"""Runs an example notebook with the names that Databricks would define for it."""

import os
import runpy
from types import SimpleNamespace
from unittest.mock import patch

from support import ROOT

NOTEBOOK = ROOT / "examples" / "databricks" / "notebook.py"


def run_notebook(spark, path=NOTEBOOK, **widgets):
    """Run a notebook with these widget values, and return its variables and what it displayed."""
    values = {name: str(value) for name, value in widgets.items()}
    displayed = []
    dbutils = SimpleNamespace(widgets=SimpleNamespace(text=values.setdefault, get=values.get))
    names = {
        "spark": spark,
        "dbutils": dbutils,
        "display": displayed.append,
        "displayHTML": displayed.append,
    }
    with patch.dict(os.environ):
        variables = runpy.run_path(str(path), names)
    return variables, displayed
