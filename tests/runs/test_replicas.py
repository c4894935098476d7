"""Files count as replicas only if they are one file or have equal digests, and one file is mapped once."""

import os
import time
from pathlib import Path

import pytest
from helpers import write_data_set

from cdcmr import Cluster, InputError, Job, JobError
from cdcmr.io.versions import InputVersion
from cdcmr.topology.placement_file import parse_placement_dict
from cdcmr.utils.files import FileVersion

VERSION = InputVersion(
    FileVersion(inode=7, size=10, modified_ns=5), head_tail_digest=1, device=3, changed_ns=5, hard_link=""
)
COUNT_LINES = {"mapper": lambda line: [(line, 1)], "reducer": lambda key, values: [(key, sum(values))]}


@pytest.fixture(scope="module")
def cluster():
    with Cluster(2) as cluster:
        yield cluster


def write_files(contents_by_path):
    for path, contents in contents_by_path.items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        Path(path).write_text(contents)


@pytest.mark.parametrize(
    ("machine", "version", "is_separate"),
    [
        ("first", VERSION._replace(file=FileVersion(7, 20, 6), changed_ns=6), False),  # it has grown
        ("first", VERSION._replace(device=4), True),
        ("second", VERSION._replace(device=4), False),  # a network file system
        ("second", VERSION._replace(changed_ns=6), True),
    ],
)
def test_only_separate_files_need_digests(machine, version, is_separate):
    # This import initializes MPI. During collection, Open MPI would pass its variables to every later subprocess.
    from cdcmr.runtime.replicas import NodeFiles, find_separate_replicas

    nodes = [NodeFiles("node0", "first", {"a": VERSION}), NodeFiles("node1", machine, {"a": version})]
    assert find_separate_replicas(nodes) == ({"a"} if is_separate else set())


@pytest.mark.parametrize("grown_text, is_prefix", [("old\nnew\n", True), ("OLD\nnew\n", False)])
def test_node_adopts_the_shorter_version_of_an_appended_file(grown_text, is_prefix):
    from cdcmr.runtime.replicas import _find_prefix_versions

    Path("a").write_text("old\n")
    earlier = {"a": InputVersion.from_path("a")}
    Path("a").write_text(grown_text)
    assert _find_prefix_versions({"a": InputVersion.from_path("a")}, earlier, "") == (earlier if is_prefix else {})


def test_ctime_in_whole_seconds_identifies_no_file_across_machines():
    # This import initializes MPI. During collection, Open MPI would pass its variables to every later subprocess.
    from cdcmr.runtime.replicas import NodeFiles, find_separate_replicas

    versions = {"a": VERSION._replace(changed_ns=10**9)}
    assert find_separate_replicas([NodeFiles("node0", "first", versions), NodeFiles("node1", "second", versions)])


@pytest.mark.mpi
@pytest.mark.parametrize("hooks", [{}, {"sample": lambda file: 0, "prepare": sum}], ids=["plain", "sampling"])
@pytest.mark.parametrize(
    "options",
    [
        {"input": "disk{rank}", "scheme": "auto"},
        {"input": "disk{rank}", "waves": 2},
        {"placement": {"nodes": [{"root": f"disk{rank}", "files": ["log"]} for rank in range(2)]}, "scheme": "auto"},
    ],
)
def test_different_files_with_equal_names_are_rejected(cluster, hooks, options):
    padding = "line\n" * 2000
    write_files({"disk0/log": f"{padding}alpha\n{padding}", "disk1/log": f"{padding}omega\n{padding}"})
    with pytest.raises(InputError, match=r"(?s)the replicas of 'log' differ.*node0: digest.*node1: digest"):
        cluster.run(Job(**COUNT_LINES, **hooks), output="out", **options)


@pytest.mark.mpi
@pytest.mark.parametrize("hooks", [{}, {"sample": lambda file: 0, "prepare": sum}], ids=["plain", "sampling"])
@pytest.mark.parametrize("line_count", [1, 1100])
def test_replica_that_contradicts_its_manifest_is_dropped(cluster, hooks, line_count):
    for directory in ("disk0", "disk1"):
        write_data_set(directory, {"part": (b"a" * 1000 + b"\n") * line_count})
    Path("disk0/part").write_bytes((b"b" * 1000 + b"\n") * line_count)
    os.utime("disk0/_SUCCESS")
    report = cluster.run(Job(**COUNT_LINES, **hooks), input="disk{rank}", output="out", scheme="auto")
    assert list(report.results()) == [("a" * 1000, str(line_count))]
    assert "disk0/part has changed" in report.to_dict()["warnings"][0]


@pytest.mark.mpi
@pytest.mark.parametrize("spelling", ["{cwd}/data/a", "link", "root"])
def test_two_spellings_of_one_path_are_rejected(cluster, spelling):
    write_files({"data/a": "x\n"})
    os.symlink("data/a", "link")
    second = {"root": "data", "files": ["a"]} if spelling == "root" else {"files": [spelling.format(cwd=os.getcwd())]}
    with pytest.raises(InputError, match=r"same file|twice"):
        cluster.run(Job(**COUNT_LINES), placement={"nodes": [{"files": ["data/a"]}, second]}, output="out")


@pytest.mark.parametrize("spelling", ["./data/a", "data//a", "x/../data/a"])
def test_placement_with_two_spellings_is_rejected_without_reading_files(spelling):
    with pytest.raises(InputError, match="are the same file"):
        parse_placement_dict({"nodes": [{"files": ["data/a"]}, {"files": [spelling]}]})


@pytest.mark.mpi
def test_hard_links_are_separate_inputs(cluster):
    write_files({"a": "x\n"})
    os.link("a", "b")
    report = cluster.run(Job(**COUNT_LINES), placement={"nodes": [{"files": ["a"]}, {"files": ["b"]}]}, output="out")
    assert list(report.results()) == [("x", "2")]


@pytest.mark.mpi
def test_rewrite_of_range_that_another_task_read_is_rejected(cluster):
    def mapper(line):
        if line == "first":
            Path("first-is-read").touch()
        if line == "last":
            deadline = time.monotonic() + 30
            while not Path("first-is-read").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            with open("in", "r+") as file:
                file.seek(8000)
                file.write("new\n")
                file.seek(0, os.SEEK_END)
                file.write("appended\n")
        yield line, 1

    write_files({"in": "first\n" + "old\n" * 10_000 + "last\n"})
    with pytest.raises(InputError, match="in was changed during the run"):
        cluster.run(Job(mapper=mapper), input="in", output="out", replicas=1)


@pytest.mark.mpi
@pytest.mark.parametrize("workers", [0, 1])
def test_files_are_sampled_in_batches_and_an_error_names_its_file(cluster, workers):
    names = [f"data/{index:02}" for index in range(64)]
    write_files(dict.fromkeys(names, "x\n"))

    def prepare(samples):
        assert samples == names

    job = Job(**COUNT_LINES, sample=lambda file: file.name, prepare=prepare)
    assert list(cluster.run(job, input="data", output="out", workers=workers).results()) == [("x", "64")]
    failing_job = Job(**COUNT_LINES, sample=lambda file: 1 / (file.name != "data/37"), prepare=len)
    with pytest.raises(JobError, match=r"(?s)sampling 'data/\d+' to .*while sampling 'data/37'"):
        cluster.run(failing_job, input="data", output="failed", workers=workers)
