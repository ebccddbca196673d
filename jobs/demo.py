"""Runs the demo command. `spark-submit jobs/demo.py --help` lists its flags."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # In a checkout, the package need not be installed.
    sys.path.append(str(Path(__file__).resolve().parent.parent))
    from spark_dkrr.job.cli import run

    run("demo")
