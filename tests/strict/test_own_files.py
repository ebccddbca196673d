"""The job's files, where the server's are not the client's."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from spark_dkrr.job import flags
from spark_dkrr.job.cli import main
from spark_dkrr.job.reading import delimited, first_bytes
from spark_dkrr.job.reading.source import read

SAVED = ROOT / "tests" / "fixtures" / "format-2"


def test_an_output_that_the_server_cannot_see_is_refused_and_kept(spark, volume, capsys):
    shutil.copytree(SAVED, "good")
    Path("good/expected.csv").rename(volume / "rows.csv")
    Path("good/_WRITTEN_BY_SPARK_DKRR_TUNE").touch()
    before, rows = sorted(Path().rglob("*")), ["--input", str(volume / "rows.csv"), "--overwrite"]
    for words in (
        ["tune", "--label", "y", "--output", "good"],
        ["predict", "--model", str(SAVED), "--output", "scored.csv"],
    ):
        assert main([*words, *rows]) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert "--output" in line and "server does not see" in line
        assert sorted(Path().rglob("*")) == before


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_a_large_file_is_recognised_by_its_start(spark, volume, monkeypatch, name):
    rows = pd.DataFrame(np.random.default_rng(0).random((10_000, 2)), columns=["a", "b"])
    rows.to_csv(volume / name, index=False) if "csv" in name else rows.to_parquet(volume / name)
    monkeypatch.setattr(first_bytes, "_MAX_LOADED_BYTES", 0)
    monkeypatch.setattr(delimited, "_SAMPLE_BYTES", 10_000)
    monkeypatch.setattr(first_bytes, "_read_directly", None)
    options = flags.parse(["predict", "--model=-", "--input=-", "--output=-"])
    assert read(spark, str(volume / name), options, ["a"]).frame.columns == ["a", "b"]
