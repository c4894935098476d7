"""Jobs that succeed, on real ranks."""

import gzip
import json
import os
import pty
import shutil
import subprocess
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    CASES,
    CDCMR,
    EXAMPLES,
    LOADS,
    PROGRAMS,
    ROOT,
    build_mpirun_prefix,
    count_input_words,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_python,
    run_subprocess,
    run_with_report,
    split_arguments,
)

from cdcmr import run_local, tera
from cdcmr.topology import placement_file

pytestmark = pytest.mark.mpi


def test_terasort_output_is_equal_under_every_scheme():
    run_cdcmr("teragen --records 1000000 --files 7 --output data")
    outputs = []
    for scheme, ranks in (("uncoded", 6), ("osct", 6), ("fsct", 6), ("joint", None)):
        report = run_with_report("terasort --input data --nodes 6 --replicas 3 --scheme", scheme, ranks=ranks)
        assert report["load"] == pytest.approx(1 / 2 if scheme == "uncoded" else 1 / 6, rel=0.01)
        outputs.append(hash(tuple(read_directory_contents("out").items())))
    assert len(set(outputs)) == 1
    assert "checksum\t7a27e2d0d55de" in run_cdcmr("teravalidate out").stdout
    shutil.rmtree("data"), shutil.rmtree("out")


@pytest.mark.parametrize("case", [name for name in LOADS if "k16" not in name and "k32" not in name])
def test_transport_bytes_match_reference_loads(case):
    placement = placement_file.read_placement(CASES / f"{case}.yaml")
    for name in placement.holders:
        Path(name).touch()
    program = [PROGRAMS / "reference_loads.py", EXAMPLES / "synthetic.py", CASES / f"{case}.yaml"]
    reports = json.loads(run_python(*program, ranks=len(placement.nodes)).stdout)
    for scheme, report in reports.items():
        assert report["bytes"]["broadcast"] / report["bytes"]["values"] == pytest.approx(LOADS[case][scheme], rel=0.01)
        assert read_directory_contents(scheme) == read_directory_contents("uncoded")
    assert reports["uncoded"]["bytes"]["delivered"] / report["bytes"]["values"] == pytest.approx(
        LOADS[case]["unicast"], abs=1e-5
    )


def test_wordcount_of_real_text_and_its_report():
    Path("texts").mkdir()
    for source in (ROOT / "LICENSE", ROOT / "README.md", Path(os.__file__), Path(subprocess.__file__)):
        shutil.copy(source, "texts")
    process = run_cdcmr("run wordcount --input texts --nodes 3 --output out --report report.json")
    assert read_word_counts("out") == count_input_words("texts")
    assert list(read_directory_contents("out")) == ["_SUCCESS", "part-00000", "part-00001", "part-00002"]
    assert [line.split()[0] for line in process.stderr.splitlines()] == [
        "start",
        "map",
        "plan",
        "shuffle",
        "reduce",
        "commit",
    ]
    assert "broadcast counts each message once" in process.stdout and "lower bound" in process.stdout

    report = json.loads(Path("report.json").read_text())
    assert (report["format"], report["scheme"], report["transport"]) == (1, "joint", "mpi")
    assert report["lower_bound"] <= report["load"] == report["bytes"]["broadcast"] / report["bytes"]["values"]
    assert report["bytes"]["control"] > 0 and report["bytes"]["interface"] is None
    assert sum(node["bytes"]["received"] for node in report["nodes"]) == report["bytes"]["delivered"]
    assert (
        0 < sum(report["seconds"][name] for name in ("map", "plan", "shuffle", "reduce")) < report["seconds"]["total"]
    )


def test_run_without_shared_file_system(texts):
    """Each rank runs in a separate directory, which has only that rank's files."""
    for rank, names in enumerate([["a.txt", "b.txt"], ["b.txt", "c.txt"], ["c.txt", "a.txt"]]):
        Path(f"host{rank}/texts").mkdir(parents=True)
        shutil.copy("p.yaml", f"host{rank}")
        for name in names:
            shutil.copy(texts / name, f"host{rank}/texts")
    Path("enter.sh").write_text(f'cd host${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}} && exec {CDCMR} "$@"')
    run_subprocess(
        [*build_mpirun_prefix(3), "sh", "enter.sh", *split_arguments("run wordcount --placement p.yaml --output out")]
    )
    assert [list(read_directory_contents(f"host{rank}/out")) for rank in range(3)] == [
        ["_SUCCESS", f"part-0000{index}"] for index in range(3)
    ]
    assert read_word_counts("host0/out", "host1/out", "host2/out") == count_input_words(texts)


def test_idle_nodes_and_several_reducers_with_files_beside_the_placement(texts):
    (texts / "p.yaml").write_text(
        "nodes:\n- {files: [a.txt, b.txt], reduces: []}\n- {reduces: [1, 0]}\n- {}\n"
        "- {files: [b.txt, c.txt], reduces: [1]}"
    )
    process = run_cdcmr("run", EXAMPLES / "wordcount.py", "--placement texts/p.yaml --output out --quiet")
    (texts / "p.yaml").unlink()
    assert read_word_counts("out") == count_input_words(texts)
    assert process.stdout == process.stderr == ""


def test_mixed_encodings_line_endings_and_compression():
    text = "naïve café\n語 naïve\n" * 300
    Path("my logs/dé ep").mkdir(parents=True)
    variants = {
        "bom.txt": text.encode("utf-8-sig"),
        "dé ep/wide.txt": text.replace("\n", "\r\n").encode("utf-16"),
        "old mac": text.replace("\n", "\r").rstrip().encode(),
        "zipped.gz": gzip.compress(text.encode()),
    }
    for name, data in (variants | {"empty": b"", "empty.gz": b"", "_SUCCESS": b"skip", ".crc": b"\xff"}).items():
        Path("my logs", name).write_bytes(data)
    run_with_report("wordcount --input 'my logs/*' --nodes 3")
    assert read_word_counts("out") == Counter(text.split() * len(variants))


def test_all_hooks_run_and_counters_count_each_file_once():
    Path("a.log").write_text("ERROR x\nINFO y\nWARN z\n" * 500)
    Path("b.log").write_bytes(b"ERROR caf\xe9\n")
    flags = "--nodes 3 --functions 2 --reducers 2 --param levels=WARN,ERROR --encoding latin-1"
    report = run_with_report(EXAMPLES / "log_levels.py", "--input a.log b.log", flags)
    assert read_directory_contents("out")["part-00000"] == b"ERROR a.log\t500\nERROR b.log\t1\n"
    assert read_directory_contents("out")["part-00001"] == b"WARN a.log\t500\n"
    assert report["counters"] == {"skipped lines": 500}


def test_job_imports_sibling_module_and_iterates_over_set(texts):
    Path("job").mkdir()
    Path("job/helper.py").write_text("class Box:\n    def __init__(self, words): self.words = words")
    Path("job/job.py").write_text(
        "from helper import Box\n"
        "def mapper(line): yield len(line) % 7 * 1.0, Box(list(set(line.split())))\n"
        "def reducer(key, boxes): yield int(key), sum(len(box.words) for box in boxes)\n"
    )
    run_with_report("job/job.py --placement p.yaml", ranks=3, env={"PYTHONHASHSEED": "random"})
    lines = [line for path in texts.iterdir() for line in path.read_text().splitlines()]
    assert sum(read_word_counts("out").values()) == sum(len(set(line.split())) for line in lines)


def test_streaming_word_count_matches_the_bundled_one(texts):
    sum_script = """awk -F '\\t' '$1 != w { if (NR > 1) print w "\\t" n; w = $1; n = 0 } { n += $2 }
                           END { if (NR) print w "\\t" n }'"""
    Path("add.sh").write_text(sum_script)
    Path("map.sh").write_text("""awk '{ for (i = 1; i <= NF; i++) print $i "\\t1" }'""")
    run_with_report("--mapper 'sh map.sh' --combiner 'sh add.sh' --reducer 'sh add.sh' --placement p.yaml")
    bundled = run_local("wordcount", read_directory_contents(texts), functions=3)
    assert list(read_directory_contents("out").values())[1:] == bundled.parts


def test_300_functions_on_3_nodes(texts):
    run_with_report(EXAMPLES / "wordcount.py", "--input texts --nodes 3 --functions 300")
    assert len(read_directory_contents("out")) == 301
    assert read_word_counts("out") == count_input_words(texts)


def test_mapper_that_emits_nothing(texts):
    Path("job.py").write_text("def mapper(line): pass\ndef reducer(key, values): yield key, 1")
    assert run_with_report("job.py --placement p.yaml")["load"] == 0
    assert list(read_directory_contents("out").values())[1:] == [b""] * 3


def test_gram_is_reduced_on_several_nodes_and_coded_below_uncoded():
    matrix = np.random.default_rng(0).normal(size=(600, 120))
    for number, rows in enumerate(np.array_split(matrix, 6)):
        np.save(f"{number}.npy", rows)
    report = run_with_report("gram --input '*.npy' --nodes 4")
    rows = [
        json.loads(line.split(b"\t")[1])
        for part in sorted(Path("out").glob("part-*"))
        for line in part.read_bytes().splitlines()
    ]
    assert np.allclose(rows, matrix.T @ matrix)
    assert report["load"] == pytest.approx(LOADS["cascaded-k4-r2-s2"]["joint"], rel=0.01)


def test_terasort_spills_under_memory_limit():
    tera.generate("data", 100_000, 1)
    Path("scratch").mkdir()
    report = run_with_report("terasort --input data --nodes 3 --memory 1M --scratch scratch")
    assert report["bytes"]["spilled"] > 10**7
    assert tera.validate("out") == (100_000, tera.checksum(Path("data/part-00000").read_bytes()))
    assert not read_directory_contents("scratch")


def test_record_level_job_spills_under_memory_limit():
    Path("texts").mkdir()
    Path("texts/a").write_text("".join(f"w{n % 30_000} hot\n" for n in range(150_000)))
    assert run_with_report(EXAMPLES / "wordcount.py", "--input texts --nodes 3 --memory 1M")["bytes"]["spilled"] > 0
    assert read_word_counts("out") == count_input_words("texts")


@pytest.mark.parametrize("ranks", [None, 3])
def test_job_defined_in_a_script(ranks):
    Path("in.txt").write_text("a bb cc a ddd\n" * 200)
    lines = run_python(EXAMPLES / "from_python.py", "in.txt out", ranks=ranks).stdout.splitlines()
    assert lines == ["distinct words by length: [(1, 1), (2, 2), (3, 1)]"] * (ranks or 1)


@pytest.mark.slow
def test_100_jobs_in_one_program_leak_nothing(texts):
    assert run_python(PROGRAMS / "many_jobs.py", ranks=3).stdout == "no leak\n" * 3


def test_terminal_gets_progress_bars(texts):
    Path("slow.py").write_text("import time\ndef mapper(line):\n    time.sleep(0.002)")
    master_fd, slave_fd = pty.openpty()
    process = subprocess.Popen(
        [CDCMR, *split_arguments("run slow.py --placement p.yaml --output out")], stderr=slave_fd
    )
    os.close(slave_fd)
    output = b""
    with suppress(OSError):  # Linux ends a terminal's output with an error
        while data := os.read(master_fd, 1 << 16):
            output += data
    os.close(master_fd)
    assert process.wait(60) == 0
    assert b"\r\x1b[Kmap      [#" in output and b"reduce   done in" in output


def test_relayed_bytes_are_counted_and_wrong_rates_do_not_change_output():
    tera.generate("data", 60_000, 20)
    flags = ["terasort --input data --memory 1M --placement", ROOT / "configs/hub-k6-r3.yaml", "--network"]
    report = run_with_report(*flags, ROOT / "configs/networks/hub.yaml", "--scheme osct")
    assert report["nodes"][6]["bytes"]["relayed"] == report["bytes"]["relayed"] > 0.9 * report["bytes"]["delivered"]
    assert report["predicted"]["shuffle_seconds"] == pytest.approx(1e6 / 6 / 2.5e6, rel=0.15)
    Path("odd.yaml").write_text("shared: 1kbit\nnodes: {node2: {up: 1bit}, 4: {down: 900tbit}}")
    assert run_with_report(*flags, "odd.yaml")["output_digest"] == report["output_digest"]


@pytest.mark.parametrize("network, expects_hint", [("shared", True), ("switch", False), (None, False)])
def test_multicast_is_suggested_only_if_faster(texts, network, expects_hint):
    flags = ["--network", ROOT / f"configs/networks/{network}.yaml"] if network else []
    output = run_cdcmr("run wordcount --input texts --nodes 4 --replicas 3 --output out", *flags).stdout
    assert ("--transport multicast" in output) == expects_hint
    assert ("shuffle predicted" in output) == ("only planned for" in output) == bool(network)
