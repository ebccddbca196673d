"""The fitted model, as a stage of a Spark ML pipeline."""

from __future__ import annotations

import warnings

from pyspark.ml import Model
from pyspark.ml.util import MLReadable, MLReader, MLWritable, MLWriter
from pyspark.sql import DataFrame, SparkSession

from spark_dkrr.ml.future_frame import future_frame
from spark_dkrr.ml.local_prediction import LocalPrediction, check_compression
from spark_dkrr.ml.params import KernelRidgeParams, add_setters
from spark_dkrr.ml.persistence import StageReader, StageWriter
from spark_dkrr.ml.specs import SPECS
from spark_dkrr.ml.transform import transform
from spark_dkrr.model import saved_form
from spark_dkrr.model.compression import compressed
from spark_dkrr.model.future_rows import future_rows
from spark_dkrr.model.model import Model as FitResult
from spark_dkrr.model.record import Record


class KernelRidgeRegressionModel(
    Model, KernelRidgeParams, LocalPrediction, MLReadable["KernelRidgeRegressionModel"], MLWritable
):
    """A model that `KernelRidgeRegression.fit` or `KernelRidgeRegressionModel.load` returns.

    `transform` adds predictions to a DataFrame, and `predict` takes local rows. The model has the
    estimator's Params. Those with a setter here can be changed after the fit: `setLowerCol`,
    `setUpperCol`, `setQuantilesCol` and `setContributionsCol` make `transform` add those columns.
    A `copy` shares the fitted arrays.

    Attributes
    ----------
    summary : Summary
        What the fit tried and chose, and its held-out RMSE.
    numFeatures : int
        The number of values in a row without names.
    contributionNames : list of str
        The columns that contributions are given for.

    Examples
    --------
    >>> from spark_dkrr import KernelRidgeRegression, KernelRidgeRegressionModel
    >>> homes = pd.DataFrame({"size": np.linspace(40, 160, 60), "town": ["Bern", "Graz"] * 30})
    >>> homes["price"] = 2 * homes["size"] + 50 * (homes["town"] == "Bern")
    >>> estimator = KernelRidgeRegression(featuresCols=["size", "town"], labelCol="price")
    >>> model = estimator.fit(spark.createDataFrame(homes))
    >>> new = spark.createDataFrame([(100.0, "Bern")], ["size", "town"])
    >>> scored = model.setLowerCol("low").setUpperCol("high").transform(new)
    >>> scored.columns
    ['size', 'town', 'prediction', 'low', 'high']
    >>> round(scored.first().prediction)
    250
    """

    @classmethod
    def _of(cls, fitted: FitResult) -> KernelRidgeRegressionModel:
        """Return the stage that holds the result of a fit."""
        model = cls()
        # A round trip through JSON makes the summary the same before and after a save.
        record = Record.from_json(fitted.record.to_json())
        model._model = fitted._replace(record=record)
        return model

    def _transform(self, dataset: DataFrame) -> DataFrame:
        self._check_stage()
        return transform(dataset, self._model, self)

    def futureRows(self, steps: int) -> DataFrame:
        """Return the rows that come next in each live series, for `transform`.

        They have the time, and the columns that are constant in a series, with the names and the
        types that they had in training. Join the columns that change, such as a planned price.

        Parameters
        ----------
        steps : int
            How many steps of time to go on from the end of the training rows. A step on which all
            series are always closed, such as a Sunday, counts but has no row.

        Returns
        -------
        pyspark.sql.DataFrame
            A row for each series and step. It belongs to the active session.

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
        >>> sales.transform(sales.futureRows(2)).columns
        ['shop', 'day', 'prediction']
        >>> sales.futureRows(2).sort("shop", "day").toPandas()
           shop         day
        0  east  2024-01-31
        1  east  2024-02-01
        2  west  2024-01-31
        3  west  2024-02-01
        """
        rows = future_rows(self._model, steps)
        return future_frame(SparkSession.active(), rows)

    def compress(
        self, numCenters: int | None = None, tolerance: float | None = None
    ) -> KernelRidgeRegressionModel:
        """Return a model that predicts faster, because its mean of subset fits has few centres.

        Local fits and intervals stay as they are. `summary.compression` has the error measured.

        Parameters
        ----------
        numCenters : int, optional
            The most centres to use.
        tolerance : float, optional
            Fewer centres are used if their root mean square difference from this model is within
            this share of the label's standard deviation. With neither argument, it is 0.01.

        Returns
        -------
        KernelRidgeRegressionModel
            A new model. This one does not change.

        Examples
        --------
        With `model` from the example of the class:

        >>> model.summary.numCenters
        60
        >>> model.compress(numCenters=20).summary.numCenters <= 20
        True
        """
        check_compression(numCenters, tolerance)
        model = self.copy()
        model._model = compressed(self._model, numCenters, tolerance, self.getSeed())
        earlier_warnings = len(self._model.record.warnings)
        for warning in model._model.record.warnings[earlier_warnings:]:
            warnings.warn(warning, stacklevel=2)
        return model

    def write(self) -> MLWriter:
        """Return a writer that saves the model. `save(path)` is short for `write().save(path)`.

        Returns
        -------
        MLWriter
            With `overwrite()`, it leaves the old model whole until the new one is complete.

        Examples
        --------
        With `model` from the example of the class:

        >>> from spark_dkrr import load_local
        >>> model.write().overwrite().save(f"{folder}/model")
        >>> round(load_local(f"{folder}/model").predict({"size": 100, "town": "Bern"}))
        250
        """
        content, arrays = saved_form.encode(self._model)
        return StageWriter(self, content, arrays)

    @classmethod
    def read(cls) -> MLReader[KernelRidgeRegressionModel]:
        """Return a reader that loads a model. `load(path)` is short for `read().load(path)`.

        Returns
        -------
        MLReader
            Its `load` raises `ModelFormatError` for a model that is missing or damaged.

        Examples
        --------
        With `model` from the example of the class:

        >>> model.save(f"{folder}/model")
        >>> KernelRidgeRegressionModel.read().load(f"{folder}/model").summary.rows
        60
        """
        return StageReader(cls, cls._of)

    def __repr__(self) -> str:
        if not hasattr(self, "_model"):
            return self.uid
        return (
            f"KernelRidgeRegressionModel: uid={self.uid}, kernel={self._model.record.kernel}, "
            f"numFeatures={self.numFeatures}"
        )


add_setters(KernelRidgeRegressionModel, (spec for spec in SPECS if spec.on_model))
