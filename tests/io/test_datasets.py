"""A directory with a manifest is listed and verified by that manifest."""

import gzip
import json
import os
import tarfile
import zipfile
from itertools import pairwise
from pathlib import Path

import pytest
from helpers import ROOT, write_data_set

from cdcmr import InputError, run_local
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.csv.reader import CsvReader
from cdcmr.io.datasets import check_input_format, find_corrupt_parts, find_output_format
from cdcmr.io.formats import PART_HEADERS, format_csv_cell
from cdcmr.io.input_file import InputFile
from cdcmr.io.listing import check_no_unlisted_files, list_directory, list_inputs
from cdcmr.io.manifest import StorageNode, read_manifest
from cdcmr.topology.discovery import (
    build_placement_from_directories,
    build_placement_from_listings,
    find_common_manifest,
    list_node_files,
    read_node_directory,
)

LOGS = {"syslog": b"a\n", "syslog.1": b"b\n", "may/log": b"c\n", "june/log": b"d\n", "june/more": b"e\n"}


@pytest.mark.parametrize("pattern", ["set", "set/", "set/*", "set/**", "set/**/*", "s?t", "s*/*", "."])
@pytest.mark.parametrize("unlisted", ["set/notes", "set/syslog.2", "set/june/old", "set/other/log"])
def test_unlisted_file_is_rejected_unless_named(pattern, unlisted):
    write_data_set("set", LOGS)
    Path("set/other").mkdir()
    Path("set/_notes").write_text("x\n")
    Path("set/report.json").write_text((ROOT / "tests/released/run.json").read_text())
    Path("set/may/log.gz").write_bytes(gzip.compress(LOGS["may/log"]))
    parts = [f"set/{name}" for name in LOGS]
    assert list(list_inputs([pattern])) == sorted(parts)
    Path(unlisted).write_text("x\n")
    with pytest.raises(InputError, match=f"{unlisted} is in a data set whose _SUCCESS does not list it"):
        list_inputs([pattern])
    assert list(list_inputs([pattern, unlisted])) == sorted([*parts, unlisted])


def test_unlisted_file_on_node_is_rejected_unless_it_is_output():
    manifest = write_data_set("set", LOGS, without=["syslog"])
    write_data_set("set/out", {"part-00000": b"x\n"})
    check_no_unlisted_files("set", manifest, skip="set/out")
    with pytest.raises(InputError, match="set/out/part-00000 is in a data set"):
        check_no_unlisted_files("set", manifest, skip=None)


@pytest.mark.parametrize("contents", [b"", b"x\n", b"a\nb\n"])
@pytest.mark.parametrize("path", ["set/may/log", "link"])
def test_part_with_wrong_size_or_digest_is_corrupt(path, contents):
    write_data_set("set", LOGS)
    os.symlink("set/may/log", "link")
    assert not find_corrupt_parts([path, "set/syslog", "missing"])
    Path(path).write_bytes(contents)
    assert list(find_corrupt_parts([path, "set/syslog"])) == [path]


def test_part_in_symlinked_subdirectory_is_verified():
    write_data_set("set", LOGS)
    os.rename("set/may", "archive")
    os.symlink("../archive", "set/may")
    Path("archive/log").write_bytes(b"x\n")
    assert list(find_corrupt_parts(list_inputs(["set"]))) == ["set/may/log"]


def test_large_part_is_hashed_only_if_newer_than_manifest():
    write_data_set("set", {"part": b"a" * (2 << 20)})
    Path("set/part").write_bytes(b"b" * (2 << 20))
    changed_ns = os.stat("set/part").st_ctime_ns
    os.utime("set/_SUCCESS", ns=(0, changed_ns - 1))
    assert "does not match its digest" in find_corrupt_parts(["set/part"])["set/part"]
    os.utime("set/_SUCCESS", ns=(0, changed_ns))
    assert not find_corrupt_parts(["set/part"]) and find_corrupt_parts(["set/part"], trust_timestamps=False)


def test_list_of_all_present_parts_must_be_complete():
    parts = {"part-0": b"a\n", "part-1": b"b\n", "part-2": b"c\n"}
    write_data_set("n0", parts, without=["part-2"])
    write_data_set("n1", parts, without=["part-0", "part-1"])
    with pytest.raises(InputError, match="n0 lacks 1 of its 3 parts"):
        list_inputs(["n0/part-0", "n0/part-1"])
    assert len(list_inputs(["n0/part-0", "n0/part-1", "n1/part-2"])) == 3
    assert len(list_inputs(["n0/part-0"])) == 1


def test_aliases_of_one_path_are_listed_once():
    Path("in/x").mkdir(parents=True)
    Path("in/a").write_text("a\n")
    os.symlink("a", "in/latest")
    assert list_inputs(["./in/a", "in//a", "in/x/../a", os.path.abspath("in/a"), "in"]) == {"in/a": 2}
    assert list_directory("in") == {"a": 2}


@pytest.mark.parametrize(
    ("missing", "pattern"),
    [
        ("syslog", "set"),
        ("syslog", "set/sys*"),
        ("syslog", "link"),
        ("june/log", "set/june"),
        ("june/log", "set/june/*"),
        ("may/log", "set/*/log"),
        ("may/log", "set/**/log"),
        ("may/log", "**/log"),
    ],
)
def test_incomplete_data_set_is_rejected(missing, pattern):
    write_data_set("set", LOGS, without=[missing])
    os.symlink("set", "link")
    with pytest.raises(InputError, match="lacks 1 of its"):
        list_inputs([pattern])
    assert list(list_inputs(["set/*/more"])) == ["set/june/more"]


@pytest.mark.parametrize(
    ("suffix", "stored"), [(".gz", gzip.compress(b"old\n")), (".txt", b"old\n")], ids=["gz", "txt"]
)
def test_stale_part_does_not_substitute_for_missing_part(suffix, stored):
    write_data_set("set", {"part-00000": b"new\n", "part-00001": b"b\n"}, without=["part-00000"])
    Path(f"set/part-00000{suffix}").write_bytes(stored)
    with pytest.raises(InputError, match=f"(?s)lacks 1 of its 2 parts.*part-00000{suffix} is here, but"):
        list_inputs(["set"])


def test_renamed_replica_is_not_read_twice():
    for directory in ("a", "b"):
        write_data_set(directory, {"part-00000": b"x\n"})
    Path("b/part-00000.gz").write_bytes(gzip.compress(b"x\n"))
    os.remove("b/part-00000")
    with pytest.raises(InputError, match="would be read twice"):
        build_placement_from_listings([list_node_files("", "a"), list_node_files("", "b")])
    with pytest.raises(InputError, match=r"b/part-00000\.gz does not count"):
        build_placement_from_directories([read_node_directory("b")], "b")


def write_on_two_nodes(pattern, base=".", without=()):
    """Write the directories that a command with `--output pattern` leaves if it runs in the directory `base`."""
    nodes = tuple(StorageNode(f"node{rank}", "host", pattern.format(rank=rank)) for rank in range(2))
    for node in nodes:
        manifest = write_data_set(Path(base, node.directory), LOGS, without=without)
        Path(base, node.directory, "_SUCCESS").write_text(manifest._replace(nodes=nodes).to_json())


@pytest.mark.parametrize(
    "paths", [["in/y*"], ["in/y0", "in/y1"], ["in"], ["in/*/may"], ["in/y0/syslog", "in/y1/syslog"], ["in/y0", "link"]]
)
def test_replicas_are_not_read_as_separate_inputs(paths):
    write_on_two_nodes("y{rank}", "in")
    os.symlink("in/y1", "link")
    with pytest.raises(InputError, match=r"replicas of one part.*--input 'in/y\{rank\}'"):
        list_inputs(paths)
    with pytest.raises(InputError, match="replicas of one part"):
        list_directory("in")
    assert len(list_inputs(["in/y0"])) == len(LOGS) and len(list_inputs(["in/y0/may", "in/y1/june"])) == 3


def test_missing_part_error_names_rank_pattern():
    write_on_two_nodes("y{rank}", without=["syslog"])
    with pytest.raises(InputError, match=r"--input 'y\{rank\}' reads the directories of all nodes"):
        list_inputs(["y*"])


def test_equal_outputs_of_separate_runs_are_not_replicas():
    for directory in ("a", "b"):
        write_data_set(directory, LOGS)
        write_on_two_nodes(directory + "{rank}")
        write_on_two_nodes("w{rank}", f"day-{directory}")
    assert len(list_inputs(["a", "b", "a0", "b1", "day-a/w0", "day-b/w1"])) == 6 * len(LOGS)


@pytest.mark.parametrize("pattern", ["logs", "logs/*", "logs/**", "."])
def test_earlier_output_inside_input_is_rejected_unless_named(pattern):
    write_data_set("logs/counts", {"part-00000": b"x\t1\n"})
    Path("logs/a").write_text("x\n")
    with pytest.raises(InputError, match=r"logs/counts/? is an earlier output inside the input"):
        list_inputs([pattern])
    assert list(list_inputs([pattern], skip="logs/counts")) == ["logs/a"]
    assert list(list_inputs([pattern, "logs/counts"])) == ["logs/a", "logs/counts/part-00000"]


def test_directory_of_data_sets_must_not_contain_output():
    for day in "12":
        write_data_set(f"days/{day}", {"part-00000": b"x\n"})
    assert len(list_inputs(["days"])) == len(list_inputs(["days"], skip="days/_total")) == 2
    with pytest.raises(InputError, match="the output would lie inside the input days"):
        list_inputs(["days"], skip="days/total")


def test_part_may_be_compressed_or_renamed_but_not_replaced():
    write_data_set("set", {"part-00000": b"a\n", "part-00001": b"b\n"}, "csv", without=["part-00000"])
    Path("set/part-00000.txt").write_text("other bytes")
    with pytest.raises(InputError, match="lacks"):
        list_inputs(["set"])
    Path("set/part-00000.gz").write_bytes(gzip.compress(b"a\n"))
    with pytest.raises(InputError, match="lacks"):
        os.rename("set/part-00001", "away")
        list_inputs(["set/*.gz"])
    os.rename("away", "set/part-00001.csv")
    assert find_output_format("set/part-00000.txt") is None
    os.remove("set/part-00000.txt")
    assert {path: find_output_format(path) for path in list_inputs(["set"])} == {
        "set/part-00000.gz": "csv",
        "set/part-00001.csv": "csv",
    }
    with zipfile.ZipFile("set/part-00001.zip", "w") as archive:
        archive.writestr("inner", "b\n")
    assert find_output_format("set/part-00001.zip/inner") == "csv"


@pytest.mark.parametrize("name", ["part-00000", "part-00000.txt"])
@pytest.mark.parametrize("line", ["PK\x03\x04\t1", "\ufeffa\t1"])
def test_part_whose_first_key_resembles_a_signature_is_read_verbatim(name, line):
    write_data_set("set", {"part-00000": f"{line}\n".encode()}, "pairs")
    os.rename("set/part-00000", f"set/{name}")
    assert list(InputFile(name, f"set/{name}", as_text=True).lines()) == [line]


@pytest.mark.parametrize("name", ["part-00000", "part-00000.tar"])
def test_part_in_tar_archive_is_unpacked(name):
    """A tar header is valid UTF-8, so only the size distinguishes the archive from the part."""
    write_data_set("set", {"part-00000": b"a\t1\n"}, "pairs")
    os.rename("set/part-00000", "member")
    with tarfile.open(f"set/{name}", "w") as archive:
        archive.add("member")
    assert find_output_format(f"set/{name}") == "pairs"
    assert list(InputFile(name, f"set/{name}", as_text=True).lines()) == ["a\t1"]


def test_partially_committed_output_is_rejected():
    Path("out/.cdcmr-0123456789abcdef/old").mkdir(parents=True)
    Path("out/part-00000").write_text("a\n")
    with pytest.raises(InputError, match="has not finished putting its parts"):
        list_inputs(["out"])


def test_node_directories_must_be_complete_and_from_one_run():
    write_data_set("n0", LOGS, without=["syslog"])
    write_data_set("n1", LOGS, without=["may/log"])
    assert (
        build_placement_from_listings([list_node_files("", "n0"), list_node_files("", "n1")]).sizes.keys()
        == LOGS.keys()
    )
    with pytest.raises(InputError, match="lacks 1 of its 5"):
        build_placement_from_listings([list_node_files("", "n0")])
    write_data_set("n1", {"syslog": b"z\n"})
    with pytest.raises(InputError, match=r"not of the same run .*; move the older"):
        find_common_manifest([read_node_directory("n0"), read_node_directory("n1")], "n{rank}")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_reformatted_manifest_is_read(encoding):
    manifest = write_data_set("set", LOGS, "pairs")
    fields = dict(reversed(json.loads(manifest.to_json()).items()))
    Path("set/_SUCCESS").write_text(json.dumps(fields, indent=4), encoding)
    assert read_manifest("set") == manifest


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "upgrade cdcmr"),
        ('"format": 1', '"format": "1"', "is corrupt"),
        ('"syslog.1"', '"syslog"', "listed twice"),
        ('"may/log"', '"../log"', "outside the directory"),
        pytest.param('"may/log"', f'"{"x" * 5000}"', "limit of 4,096 characters", id="long name"),
        pytest.param('"may/log"', "[" * 200_000, "is corrupt", id="deep nesting"),
        pytest.param('"may/log"', '"digest"' * 1_000_000, "limit of 1,000,000 parts", id="many parts"),
    ],
)
def test_invalid_manifest_is_rejected(old, new, message):
    Path("set/_SUCCESS").write_text(write_data_set("set", LOGS).to_json().replace(old, new))
    with pytest.raises(InputError, match=message):
        list_inputs(["set"])


def test_oversized_manifest_is_rejected():
    write_data_set("set", LOGS)
    os.truncate("set/_SUCCESS", 1 << 32)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        list_inputs(["set"])


def test_only_incompatible_input_format_is_rejected():
    for output_format, input_format in [
        ("csv", "text"),
        ("jsonl", None),
        ("values", "jsonl"),
        (None, "csv"),
        ("csv", "csv"),
    ]:
        check_input_format("part", output_format, input_format, has_header_option=False)
    for output_format, input_format in [("csv", "pairs"), ("jsonl", "csv"), ("pairs", "csv")]:
        with pytest.raises(InputError, match=f"pass --format {output_format}"):
            check_input_format("part", output_format, input_format, has_header_option=False)


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_csv_part_round_trips(step):
    texts = ["@wren", "'@wren", "''=1", "'tis", "'", "-5", "'-5", "\rx", "a\r\nb", '"\n"', " é,", "'\n", ""]
    pairs = [("key", "value"), *((text, text) for text in texts)]
    Path("part").write_bytes(
        (
            PART_HEADERS["csv"] + "".join(f"{format_csv_cell(key)},{format_csv_cell(value)}\n" for key, value in pairs)
        ).encode()
    )
    ranges = pairwise([*range(0, os.path.getsize("part"), step), None])
    readers = [CsvReader(InputFile("part", "part", *bounds), CsvOptions(), is_part=True) for bounds in ranges]
    rows = [row for reader in readers for batch in reader.read_batches() for row in batch]
    assert rows == [{"key": key, "value": value} for key, value in pairs]


@pytest.mark.parametrize("body", [b'"a",1,2\n', b'"a,1\n', b'"a"b,1\n'])
def test_malformed_csv_part_is_rejected(body):
    Path("part").write_bytes(b"key,value\n" + body)
    reader = CsvReader(InputFile("part", "part"), CsvOptions(ragged=True), is_part=True)
    with pytest.raises(InputError, match="part has changed since a job wrote it"):
        [list(batch) for batch in reader.read_batches()]


def test_a_hard_link_to_a_directory_in_an_archive_is_refused():
    with tarfile.open("a.tar", "w") as archive:
        for name, member_type in ("d", tarfile.DIRTYPE), ("link", tarfile.LNKTYPE):
            member = tarfile.TarInfo(name)
            member.type, member.linkname = member_type, "d"
            archive.addfile(member)
    with pytest.raises(InputError, match=r"cannot read link in .*a link to a directory"):
        run_local("wordcount", {"a.tar": Path("a.tar").read_bytes()})
