# Databricks notebook source
# MAGIC %md
# MAGIC # Register a saved pipeline in Unity Catalog
# MAGIC Run `notebook.py` first, with the same table, features and folder. On dedicated compute, an
# MAGIC MLflow from before November 2025 cannot load from a volume: run `%pip install -U mlflow`.

# COMMAND ----------

dbutils.widgets.text("table", "samples.nyctaxi.trips")
dbutils.widgets.text("features", "trip_distance,pickup_zip,dropoff_zip")
dbutils.widgets.text("folder", "/Volumes/main/default/models")
dbutils.widgets.text("name", "main.default.kernel_ridge")
dbutils.widgets.text("registry", "databricks-uc")

folder = dbutils.widgets.get("folder")
features = dbutils.widgets.get("features").split(",")

# COMMAND ----------

import mlflow
from mlflow.models import infer_signature
from pyspark.ml import PipelineModel

import spark_dkrr

fitted = PipelineModel.load(f"{folder}/kernel-ridge")
rows = spark.table(dbutils.widgets.get("table")).select(*features).dropna().limit(5)
sample = fitted.transform(rows).select(*features, "prediction").toPandas()
wheel = f"{folder}/spark_dkrr-{spark_dkrr.__version__}-py3-none-any.whl"

mlflow.set_registry_uri(dbutils.widgets.get("registry"))
with mlflow.start_run():
    logged = mlflow.spark.log_model(
        fitted,
        "model",
        # Unity Catalog takes no model without a signature.
        signature=infer_signature(sample[features], sample["prediction"]),
        # On standard and serverless compute this must be in a volume.
        dfs_tmpdir=f"{folder}/scratch",
        # The package is not on PyPI, so its name alone would not do.
        pip_requirements=[*mlflow.spark.get_default_pip_requirements(), wheel],
        registered_model_name=dbutils.widgets.get("name"),
    )

# COMMAND ----------

loaded = mlflow.spark.load_model(logged.model_uri, dfs_tmpdir=f"{folder}/scratch")
display(loaded.transform(rows).select(*features, "prediction"))
