"""Reading a saved model or pipeline with no JVM and no PySpark."""

from __future__ import annotations

import json
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from spark_dkrr.columns.encoding import Encoding
from spark_dkrr.engine.disks import Place, reach
from spark_dkrr.errors import ModelFormatError
from spark_dkrr.ml.local_prediction import LocalPrediction
from spark_dkrr.ml.specs import DEFAULTS
from spark_dkrr.model import saved_form
from spark_dkrr.model.future_rows import future_rows
from spark_dkrr.model.model import Model

MODEL_CLASS = "spark_dkrr.KernelRidgeRegressionModel"
ENCODER_CLASS = "spark_dkrr.ColumnEncoder"
#: The pieces of a model's arrays that are decoded at a time, to bound the memory beside the model.
_PIECES_PER_BATCH = 16
#: Every saved array has elements of 64 bits.
_BYTES_PER_ELEMENT = 8


class LocalModel(LocalPrediction):
    """A fitted model that needs no Spark. `load_local` returns one.

    It has the Spark model's `summary` and `numFeatures`, and its methods for local rows: `predict`,
    `predictInterval`, `predictQuantiles`, `predictContributions`, `contributionNames` and
    `contributionError`. They give the same numbers, with the Params that the model was saved with.
    Its `futureRows` gives a pandas frame.

    Parameters
    ----------
    fitted : Model
        The contents of a model stage.
    params : dict
        The values of that stage's Params, by name.
    encoding : Encoding, optional
        The recipes of a `ColumnEncoder` before that stage. The result then does the work of both.

    Examples
    --------
    >>> from spark_dkrr import KernelRidgeRegression, load_local
    >>> x = np.linspace(0, 3, 60)
    >>> rows = spark.createDataFrame(pd.DataFrame({"x": x, "label": 2 * x}))
    >>> KernelRidgeRegression(featuresCols=["x"]).fit(rows).save(f"{folder}/line")
    >>> served = load_local(f"{folder}/line")
    >>> served.summary.features, served.numFeatures
    (['x'], 1)
    """

    def __init__(
        self, fitted: Model, params: Mapping[str, Any], encoding: Encoding | None = None
    ) -> None:
        # In format 1, only the encoder's stage has the recipes.
        self._model = Model(fitted.predictor, fitted.record, encoding or fitted.encoding)
        self._params = params
        self._has_codes = encoding is not None and any(recipe.coded for recipe in encoding.recipes)

    def futureRows(self, steps: int) -> pd.DataFrame:
        """Return the rows that come next in each live series, for `predict`.

        They have the time, and the columns that are constant in a series, with the names and the
        types that they had in training. Merge in the columns that change, such as a planned price.

        Parameters
        ----------
        steps : int
            How many steps of time to go on from the end of the training rows. A step on which all
            series are always closed, such as a Sunday, counts but has no row.

        Returns
        -------
        pandas.DataFrame
            A row for each series and step.

        Raises
        ------
        ParameterError
            If `steps` is not a positive whole number.
        DataError
            If the training rows were not regular series.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=30).repeat(2)
        >>> table = pd.DataFrame({"shop": ["east", "west"] * 30, "day": days.date})
        >>> rows = spark.createDataFrame(table.assign(label=np.arange(60) % 14))
        >>> from spark_dkrr import KernelRidgeRegression
        >>> sales = KernelRidgeRegression(featuresCols=["shop", "day"]).fit(rows)
        >>> sales.save(f"{folder}/sales")
        >>> load_local(f"{folder}/sales").futureRows(2)
           shop         day
        0  east  2024-01-31
        1  east  2024-02-01
        2  west  2024-01-31
        3  west  2024-02-01
        """
        return future_rows(self._model, steps).to_pandas()

    def _takes_raw(self) -> bool:
        # A row without names is taken for features, but nobody can know an encoder's codes.
        return self._has_codes or super()._takes_raw()

    def _value(self, name: str) -> Any:
        return self._params.get(name, DEFAULTS.get(name))


def _visible_files(folder: Place) -> list[Place]:
    """Return a folder's entries without Hadoop's checksums and markers."""
    names = folder.children()
    if names is None:
        raise FileNotFoundError(f"{folder.path} is missing")
    return [folder / name for name in sorted(names) if not name.startswith((".", "_"))]


def _metadata_lines(stage: Place) -> list[str]:
    files = [file for file in _visible_files(stage / "metadata") if file.children() is None]
    return [line for file in files for line in file.read().decode().split("\n") if line]


def _metadata(stage: Place, class_name: str) -> dict[str, Any]:
    """Return the metadata of one of this package's stages, which must be of the class named."""
    return saved_form.current(_metadata_lines(stage), stage.path, class_name)


def _param_values(metadata: Mapping[str, Any]) -> dict[str, Any]:
    return {**metadata["defaultParamMap"], **metadata["paramMap"]}


def _pieces(folder: Place) -> Iterator[saved_form.Piece]:
    """Yield the pieces of a stage's arrays from their Parquet files."""
    for file in _visible_files(folder):
        parquet = pq.ParquetFile(pa.BufferReader(file.read()))
        for batch in parquet.iter_batches(batch_size=_PIECES_PER_BATCH):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _stages(path: Place) -> list[Place]:
    """Return the folders of the stages in a model, a pipeline or the result of MLlib's tuning."""
    if (path / "bestModel").exists():
        return _stages(path / "bestModel")
    if (path / "stages").exists():
        return [leaf for stage in _visible_files(path / "stages") for leaf in _stages(stage)]
    return [path]


def _read_pipeline(path: Place) -> LocalModel:
    """Read the last stage, with the work of the stages before it, or refuse one of those."""
    *earlier_stages, last = _stages(path)
    metadata = _metadata(last, MODEL_CLASS)
    fitted = saved_form.decode(metadata, _pieces(last / metadata["data"]))
    params = _param_values(metadata)
    encoding = None
    for stage in earlier_stages:
        description = json.loads(_metadata_lines(stage)[0])
        class_name = description["class"]
        if class_name == ENCODER_CLASS:
            recipes = _param_values(_metadata(stage, ENCODER_CLASS))["recipes"]
            encoding = Encoding.from_json(recipes)
            continue
        if class_name.endswith(".VectorAssembler"):
            columns = description["paramMap"]["inputCols"]
            # With one column for each feature, the assembler only puts them in order.
            if len(columns) == LocalModel(fitted, params, encoding).numFeatures:
                params["featuresCols"] = params.get("featuresCols") or columns
                continue
        raise ModelFormatError(
            f"The pipeline at {path.path} has a stage that needs Spark ({class_name}). Load its "
            "last stage alone, and give that the finished features."
        )
    return LocalModel(fitted, params, encoding)


def load_local(path: str | os.PathLike[str]) -> LocalModel:
    """Load a saved model to predict in this process, with no JVM and no PySpark.

    Parameters
    ----------
    path : str or os.PathLike
        A local folder, or a URI that `pyarrow.fs` can reach. It may hold a saved model, the output
        of the tuning job, or a pipeline whose only other stage is the job's `ColumnEncoder` or a
        `VectorAssembler` of plain columns. Of a `CrossValidatorModel`, the best model is read.

    Returns
    -------
    LocalModel
        An object with the Spark model's `summary`, `numFeatures`, `predict`, `predictInterval`,
        `predictQuantiles`, `predictContributions`, `contributionNames` and `contributionError`.
        It takes raw rows, as the training table had them, and matches their columns by name.
        Its `futureRows` gives a pandas frame.

    Raises
    ------
    ModelFormatError
        If the model is missing, out of reach, damaged or from a newer release, or if a stage of
        its pipeline needs Spark.

    Examples
    --------
    >>> from spark_dkrr import KernelRidgeRegression, load_local
    >>> x = np.linspace(0, 3, 60)
    >>> rows = spark.createDataFrame(pd.DataFrame({"x": x, "label": np.sin(x)}))
    >>> KernelRidgeRegression(featuresCols=["x"]).fit(rows).save(f"{folder}/sine")
    >>> served = load_local(f"{folder}/sine")
    >>> served.predict(pd.DataFrame({"x": [0.5, 1.5]})).round(1).tolist()
    [0.5, 1.0]
    """
    try:
        folder = reach(os.fspath(path))
        if (folder / "summary.json").exists():
            folder = folder / "model"
        exists = folder.children() is not None
    except OSError as error:
        raise ModelFormatError(
            f"The model at {path} is out of reach without Spark ({error}). Give this process "
            "access, or copy the model to a local folder."
        ) from error
    if not exists:
        raise ModelFormatError(f"There is no model at {path}. Check the path.")
    with saved_form.refusing_damage(str(path)):
        return _read_pipeline(folder)


def read_back(pipeline: Place) -> None:
    """Read every file of the job's pipeline, without holding a second copy of its arrays."""
    for stage, class_name in zip(_stages(pipeline), (ENCODER_CLASS, MODEL_CLASS), strict=True):
        metadata = _metadata(stage, class_name)
        arrays = metadata.get("arrays")
        if not arrays:
            continue
        unread_bytes: Counter[str] = Counter()
        for name, array in arrays.items():
            unread_bytes[name] = _BYTES_PER_ELEMENT * math.prod(array["shape"])
        for name, _, data in _pieces(stage / metadata["data"]):
            unread_bytes[name] -= len(data)
        if any(unread_bytes.values()):
            raise ValueError("the model's arrays are not all there")
