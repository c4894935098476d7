"""A job reads a table's original rows from the splits that `distribute` wrote, or reports why it cannot."""

import os
from dataclasses import fields
from pathlib import Path
from unittest.mock import Mock

import pytest

from cdcmr import InputError, Job
from cdcmr.io.listing import list_inputs
from cdcmr.io.manifest import StorageNode
from cdcmr.job.context import Settings, begin_run
from cdcmr.job.definition import get_traits
from cdcmr.job.tasks import open_input, run_map_task
from cdcmr.runtime.filecopy import DistributeRequest
from cdcmr.runtime.filecopy.distribute import InputSplitter

ROWS = [{"name": f"n{number}", "city": f"c{number}"} for number in range(300)]
BODY = "".join(f"{row['name']}\t{row['city']}\n" for row in ROWS)
TABLE = "name\tcity\n" + BODY


def distribute_table(text, source="t.txt", output="splits", **flags):
    """Write `text` to `source`, unless it is None, and put all splits for three nodes into the directory `output`."""
    if text is not None:
        Path(source).write_text(text)
    defaults = dict.fromkeys(field.name for field in fields(DistributeRequest)) | {"input": [source], "replicas": 1}
    splitter = InputSplitter(DistributeRequest(**defaults | flags))
    nodes = tuple(StorageNode(f"node{rank}", "host", output) for rank in range(3))
    _, manifest = splitter.place(nodes, (os.path.abspath(output),) * 3, Mock())
    assert len(manifest.parts) >= 3
    os.mkdir(output)
    for name in manifest.parts:
        Path(output, name).write_bytes(b"".join(splitter.read_blocks(name)))
    Path(output, "_SUCCESS").write_text(manifest.to_json())


def read_records(path="splits", **flags):
    """Return the records that a mapper gets, and the counters."""
    records = []
    job, paths = Job(mapper=records.append), list(list_inputs([path]))
    begin_run(Settings(**flags), len(paths), 1)
    files = [open_input(get_traits(job), split_path, split_path) for split_path in paths]
    _, counters = run_map_task(job, files.__getitem__, len(files), 0, list)
    return records, counters


@pytest.mark.parametrize("flags", [{}, {"format": "text"}, {"record_bytes": 1}])
def test_splits_without_header_are_rejected_as_csv(flags):
    distribute_table(TABLE, **flags)
    with pytest.raises(InputError, match="again with --format csv"):
        read_records(format="csv")


def test_text_splits_are_read_as_headerless_csv():
    distribute_table(BODY)
    assert read_records(format="csv", header="none") == ([{"1": row["name"], "2": row["city"]} for row in ROWS], {})
    assert read_records() == (BODY.splitlines(), {})


@pytest.mark.parametrize(
    ("split_header", "read_header"), [(2, None), (None, 2), (2, 1), ("none", None), (None, "none")]
)
def test_header_line_must_match_distribute(split_header, read_header):
    distribute_table("who\twhere\n" + TABLE, format="csv", header=split_header)
    with pytest.raises(InputError, match="the same --header"):
        read_records(format="csv", header=read_header)


@pytest.mark.parametrize(("split_header", "read_header"), [(3, None), (None, 3), (3, 3), (None, None)])
def test_detected_header_needs_no_flag(split_header, read_header):
    distribute_table("People of the north\n\n" + TABLE, format="csv", header=split_header)
    assert read_records(format="csv", header=read_header)[0] == ROWS


@pytest.mark.parametrize("header", [None, "none"])
def test_reading_csv_splits_as_text_is_rejected(header):
    distribute_table(TABLE, format="csv", header=header)
    with pytest.raises(InputError, match=r"each split starts with 1 header line,.*pass --format csv"):
        read_records()


def test_redistributed_splits_keep_metadata():
    distribute_table(TABLE, format="csv")
    distribute_table(None, "splits", "again")
    assert read_records("again", format="csv") == (ROWS, {})
    with pytest.raises(InputError, match="pass --format csv"):
        read_records("again")
    distribute_table(TABLE, output="lines")
    with pytest.raises(InputError, match="split without --format csv"):
        distribute_table(None, "lines", "table", format="csv")


def test_split_inside_row_error_suggests_redistributing():
    note = 'a" b\n' + "line\n" * 50
    table = "id,note\n" + "".join(f'{number},"a\\" b\n' + "line\n" * 50 + '"\n' for number in range(10))
    distribute_table(table, format="csv", header=1, delimiter=",")
    with pytest.raises(InputError, match=r"distribute --overwrite` again with --format csv --quoting backslash$"):
        read_records(format="csv", quoting="backslash")
    distribute_table(table, output="again", format="csv", quoting="backslash")
    assert read_records("again", format="csv", quoting="backslash")[0] == [
        {"id": str(n), "note": note} for n in range(10)
    ]
    with pytest.raises(InputError, match="pass --quoting backslash"):
        read_records("again", format="csv", header=1, delimiter=",")


def test_rows_of_later_split_do_not_affect_header_detection():
    distribute_table("name\tcity\n" + BODY * 2 + "name\tOslo\n" * 600, format="csv")
    assert len(read_records(format="csv")[0]) == 1200


def test_ambiguous_header_needs_flag_for_distribute_and_job():
    table = "east\tcity\n" + "east\tOslo\n" * 600
    with pytest.raises(InputError, match="--header none"):
        distribute_table(table, format="csv")
    distribute_table(table, format="csv", header=1)
    assert len(read_records(format="csv", header=1)[0]) == 600


def test_different_quoting_is_accepted_if_no_row_was_split():
    distribute_table(TABLE, format="csv")
    assert read_records(format="csv", quoting="backslash") == (ROWS, {})


@pytest.mark.parametrize("text", ['a,b\n1,"x\n', 'a,"b\n'])
def test_error_does_not_suggest_flag_already_given(text):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match="leave out --quoting"):
        read_records("t.csv", format="csv", quoting="backslash")


@pytest.mark.parametrize("placement", ["t.txt", "splits", "splits/_SUCCESS", "splits/t.txt.000000000000000"])
def test_placement_must_not_replace_input_or_splits(placement):
    with pytest.raises(InputError, match=f"would replace {placement}"):
        distribute_table(TABLE, placement=placement)
