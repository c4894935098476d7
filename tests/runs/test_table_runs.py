"""Table jobs on real ranks."""

from pathlib import Path

import pyarrow as pa
import pytest
from helpers import EXAMPLES, run_cdcmr, run_with_report

from cdcmr import Cluster, InputError, Job, run_local

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

SALES = "shop,amount\n" + "".join(f"=shop{n % 97},{n}\n" for n in range(5000))
SHUFFLED_SUMS = """
import os
import polars, pyarrow

FORMAT, COLUMNS, KEY = "csv", {"shop": "string", "amount": "int64"}, "shop"

def map_table(table):
    import duckdb

    assert pyarrow.cpu_count() == polars.thread_pool_size() == 1 or not os.path.exists("on-ranks")
    assert duckdb.sql("select current_setting('threads')").fetchall() == [(1,)] or not os.path.exists("on-ranks")
    assert os.environ.get("POLARS_ENGINE_AFFINITY") == "in-memory" or not os.path.exists("on-ranks")
    return polars.from_arrow(table).group_by("shop").sum().sample(fraction=1, shuffle=True)

reduce_table = map_table
"""


@pytest.mark.parametrize(
    ("table_format", "flags"),
    [
        ("csv", "--replicas 1 --reducers 2 --compress zstd --memory 64M"),
        ("parquet", "--replicas 2 --workers 1 --waves 2 --checkpoint state"),
    ],
)
def test_replicas_and_reducers_agree(table_format, flags):
    Path("job.py").write_text(SHUFFLED_SUMS)
    Path("sales.csv").write_text(SALES)
    expected = run_local("job.py", {"sales.csv": SALES}, functions=3, output_format=table_format).parts
    Path("on-ranks").touch()
    run_with_report("job.py --input sales.csv --nodes 3 --functions 3 --output-format", table_format, flags)
    assert [path.read_bytes() for path in sorted(Path("out").glob("part-*"))] == expected


def test_each_output_format_is_valid_input():
    def sum_amounts(table):
        return table.group_by("shop").aggregate([("amount", "sum")]).rename_columns(["shop", "amount"])

    job = Job(
        map_table=sum_amounts, reduce_table=sum_amounts, key="shop", columns={"shop": "string", "amount": "int64"}
    )
    Path("sales.csv").write_text(SALES)
    step_input, table_format = "sales.csv", "csv"
    with Cluster(2) as cluster:
        for output_format in (None, "jsonl", "parquet"):
            step_input = cluster.run(
                job, input=step_input, format=table_format, output=f"as-{output_format}", output_format=output_format
            )
            table_format = output_format or "csv"
            assert dict(step_input.results(value=int)) == {f"=shop{n}": sum(range(n, 5000, 97)) for n in range(97)}
        copy = cluster.run(Job(map_table=lambda table: table), input=step_input, format="parquet", output="copy")
        assert sorted(copy.results()) == sorted(step_input.results())


def test_empty_file_reaches_global_aggregate_and_join():
    Path("empty.csv").touch()
    Path("sales.csv").write_text(SALES)
    columns = {"amount": "int64", "discount": "int64"}

    def count_rows(tables):
        return pa.table({"name": ["rows"], "count": [len(tables["sales"]["amount"])]})

    job = Job(map_table=lambda table: {"sales": table}, reduce_table=count_rows, key=[], columns=columns, format="csv")
    with Cluster(2) as cluster:
        assert list(cluster.run(job, input="empty.csv", output="empty").results()) == [("rows", "0")]
        assert list(cluster.run(job, input=["empty.csv", "sales.csv"], output="both").results()) == [("rows", "5000")]
        with pytest.raises(InputError, match="'discount', which no input file has"):
            cluster.run(job, input="sales.csv", output="sales")


def test_join_gets_aligned_buffers():
    inputs = EXAMPLES / "customers.csv", EXAMPLES / "orders.csv"
    process = run_cdcmr("run", EXAMPLES / "join_tables.py", "--nodes 4 --output out --quiet --input", *inputs)
    assert not process.stderr
