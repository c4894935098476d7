"""`cdcmr distribute` and `cdcmr collect`, end to end."""

import json
import os
from collections import Counter
from pathlib import Path

import pytest
from helpers import (
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_with_report,
    write_data_set,
)

from cdcmr import tera

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

DISTRIBUTE = "distribute --input texts --nodes 3 --output disk{rank} --placement placed.yaml"


def test_distribute_resumes_after_interruption(texts):
    (texts / "wide.txt").write_text("naïve café\r\n" * 9000, "utf-16")
    assert "too few" not in run_cdcmr(DISTRIBUTE).stderr
    expected = [read_directory_contents(f"disk{rank}") for rank in range(3)]
    sizes = [sum(map(len, files.values())) for files in expected]
    assert max(sizes) < 1.05 * min(sizes)

    removed = max(expected[1], key=lambda name: len(expected[1][name]))
    os.rename("disk1/_SUCCESS", "disk1/_COPYING")
    Path("disk1", removed).unlink()
    assert "has not finished" in get_error_message("run wordcount --input disk{rank} --output out")
    assert ": 1 of " in run_cdcmr(DISTRIBUTE, ranks=3).stdout
    assert [read_directory_contents(f"disk{rank}") for rank in range(3)] == expected

    (texts / "wide.txt").unlink()
    run_with_report("wordcount --placement placed.yaml")
    assert read_word_counts("out") == count_input_words(texts) + Counter(["naïve", "café"] * 9000)


def test_distribute_requires_overwrite_to_replace_files(texts):
    Path("disk2").mkdir()
    Path("disk2/c.txt").write_text("mine")
    assert "pass --overwrite" in get_error_message(DISTRIBUTE, "--replicas 3")
    assert read_directory_contents("disk2") == {"c.txt": b"mine"}


def test_csv_is_split_only_between_rows():
    Path("t.csv").write_text("Title\ncity;note\n" + 'Oslo;"one\ntwo"\n' * 3000)
    command = "distribute --input t.csv --nodes 3 --replicas 1 --output"
    assert "too few files (1) for all nodes" in run_cdcmr(command, "whole{rank}").stderr
    run_cdcmr(command, "disk{rank} --format csv")
    Path("job.py").write_text(
        "FORMAT = 'csv'\ndef mapper(row): yield len(row['note']), 1\ndef reducer(k, v): yield k, sum(v)"
    )
    report = run_with_report("job.py --input disk{rank}")
    assert report["files"] == 3 and read_word_counts("out") == {"7": 3000}
    assert report["counters"] == {"skipped CSV title lines": 3}
    assert "the same --header" in get_error_message("run job.py --input disk{rank} --header none --output other")


def test_collect_skips_corrupt_replicas_and_resumes():
    tera.generate("data", 30_000, 1)
    run_cdcmr("distribute --input data --record-bytes 100 --nodes 3 --output disk{rank}")
    run_cdcmr("run terasort --input disk{rank} --reducers 2 --output sorted{rank}")
    with open("sorted0/part-00000", "r+b") as file:
        file.write(b"corrupt")
    assert "3 were copied" in run_cdcmr("collect --input sorted{rank} --output all").stdout
    assert tera.validate("all") == (30_000, tera.checksum(Path("data/part-00000").read_bytes()))

    os.rename("all/_SUCCESS", "all/_COPYING")
    os.remove("all/part-00002")
    assert "has not finished" in get_error_message("teravalidate all")
    assert "1 was copied" in run_cdcmr("collect --input sorted{rank} --output all", ranks=3).stdout
    os.remove("sorted1/part-00000")
    assert "part-00000 is on node0" in get_error_message("collect --input sorted{rank} --output other")


def test_collect_accepts_an_output_without_a_manifest():
    for rank in range(2):
        Path(f"old{rank}").mkdir()
        Path(f"old{rank}/_SUCCESS").touch()
        Path(f"old{rank}/part-0000{rank}").write_text(f"word{rank}\t1\n")
    run_cdcmr("collect --input old{rank} --output old0")
    assert (
        read_word_counts("old0") == {"word0": 1, "word1": 1}
        and len(json.loads(Path("old0/_SUCCESS").read_text())["parts"]) == 2
    )


def test_collect_refuses_an_unfinished_output():
    Path("half/_temporary").mkdir(parents=True)
    Path("half/part-00000").write_text("a\n")
    assert "half on rank 0 has no _SUCCESS" in get_error_message("collect --input half --output out")
    assert not Path("out").exists()


def test_distribute_rejects_output_that_overlaps_input():
    write_data_set("disk1", {"a": b"a\n"})
    before = read_directory_contents("disk1")
    assert "disk1 itself" in get_error_message("distribute --input disk1 --nodes 2 --output disk{rank} --overwrite")
    assert read_directory_contents("disk1") == before


def test_csv_output_round_trips_through_distribute():
    Path("in").write_text("".join(f"{number}\n" for number in range(200)))
    Path("first.py").write_text("""def mapper(line): yield "@" + line, "'=\\r\\n" """)
    Path("second.py").write_text("""def mapper(row): yield row["key"], int(row["value"] == "'=\\r\\n")""")
    run_cdcmr("run first.py --input in --nodes 1 --output-format csv --output first")
    run_cdcmr("distribute --input first --format csv --nodes 2 --replicas 1 --output disk{rank}")
    assert run_with_report("second.py --input disk{rank} --format csv")["files"] == 2
    assert read_word_counts("out") == {f"@{number}": 1 for number in range(200)}


def test_place_warns_of_empty_nodes(texts):
    assert "too few files (3) for all nodes" in run_cdcmr("place ring --nodes 5 --replicas 1 --input texts").stderr


def test_error_names_a_file_missing_from_the_manifest(texts):
    run_cdcmr("run wordcount --input texts --output counted --nodes 1")
    Path("counted/today.log").write_text("new")
    assert "counted/today.log is in a data set" in get_error_message(
        "run wordcount --input counted --nodes 1 --output out"
    )
    assert not run_with_report("wordcount --input counted counted/today.log --nodes 1")["warnings"]


def test_single_column_csv_is_not_split():
    Path("tags.csv").write_text("tags of item\n" + "a\n" * 400 + "x;y\nu;v\np;q\n" * 200)
    run_cdcmr("distribute --input tags.csv --format csv --nodes 2 --replicas 1 --output disk{rank}")
    assert [path.name for path in Path().glob("disk*/tags*")] == ["tags.csv"]
