# Databricks notebook source
# MAGIC %md
# MAGIC # Kernel ridge regression, from a table to a saved model
# MAGIC Install the `spark-dkrr` wheel on the compute first, without the extra `spark`.

# COMMAND ----------

dbutils.widgets.text("table", "samples.nyctaxi.trips")
dbutils.widgets.text("label", "fare_amount")
dbutils.widgets.text("features", "trip_distance,pickup_zip,dropoff_zip")
dbutils.widgets.text("folder", "/Volumes/main/default/models")

label = dbutils.widgets.get("label")
folder = dbutils.widgets.get("folder")
features = dbutils.widgets.get("features").split(",")

# COMMAND ----------

import os

from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import VectorAssembler

from spark_dkrr import KernelRidgeRegression

# Serverless compute caches nothing, so there a fit keeps its subsets in this folder.
os.environ.setdefault("SPARKML_TEMP_DFS_PATH", f"{folder}/scratch")

rows = spark.table(dbutils.widgets.get("table")).dropna(subset=[label, *features])
train, test = rows.randomSplit([0.8, 0.2], seed=1)
assembler = VectorAssembler(inputCols=features, outputCol="features")
regression = KernelRidgeRegression(labelCol=label, lowerCol="lower", upperCol="upper")
fitted = Pipeline(stages=[assembler, regression]).fit(train)

# COMMAND ----------

summary = fitted.stages[-1].summary
displayHTML(summary._repr_html_())
for figure in summary.plots().values():
    display(figure)

# COMMAND ----------

fitted.write().overwrite().save(f"{folder}/kernel-ridge")
scored = PipelineModel.load(f"{folder}/kernel-ridge").transform(test)
rmse = RegressionEvaluator(labelCol=label).evaluate(scored)
print(f"Test RMSE: {rmse:.4g}")
display(scored.select(label, "prediction", "lower", "upper"))
