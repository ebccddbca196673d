"""The command-line job, which reads files, runs a fit or a prediction and writes the result.

`cli.main` is the entry point. It parses the command line (`flags`), joins or starts Spark
(`spark_session`) and runs one of the commands `tune`, `predict` and `demo`. A command gets its
rows from `reading` and writes through `output`. `failures` turns an error into an exit code.
"""
