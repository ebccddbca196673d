import operator

import pytest

from spark_dkrr.job import scan
from spark_dkrr.job.reading.table import Table, parsed_once

pytestmark = pytest.mark.main_path


def test_a_scan_of_many_tasks_adds_up_on_the_executors(spark, monkeypatch):
    monkeypatch.setattr(scan, "_MAX_RESULTS_AT_DRIVER", 1)
    rows = spark.range(0, 100, 1, 3)

    def summarize(batches):
        return sum(int(columns[0].to_numpy().sum()) for columns in batches)

    assert scan.scan(rows, [rows.id], summarize, operator.add) == sum(range(100))


def test_parsed_text_is_kept_only_while_it_is_used(spark):
    table = Table(spark.range(7), reparses_text=True)
    with parsed_once(table):
        assert table.frame.storageLevel.useDisk
    assert not table.frame.storageLevel.useDisk
