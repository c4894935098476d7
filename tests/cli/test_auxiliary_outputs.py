"""Writing a report, a placement or a network file never replaces the user's data."""

import json
import os
import shutil
from contextlib import nullcontext
from itertools import product
from pathlib import Path

import pytest
from helpers import EXAMPLES, ROOT, get_error_message, run_cdcmr, write_data_set

from cdcmr import Comparison, InputError
from cdcmr.cli import compare, filecopy, place, probe, run
from cdcmr.cli.dispatch import build_parser
from cdcmr.launcher.execute import check_report_paths
from cdcmr.runtime.auxiliary_outputs import check_overwrite
from cdcmr.spec import Spec

RELEASED = ROOT / "tests/released"
RUN = "run wordcount --input texts --output"


@pytest.fixture(autouse=True)
def create_files(texts, monkeypatch):
    for module in (compare, filecopy, place, probe, run):
        monkeypatch.setattr(module, "start_supervisor", lambda *_, **__: None)
    write_data_set("set", {"part-00000": b"a\n", "bias.csv": b"b\n"})
    shutil.copy(EXAMPLES / "fsck.txt", "fsck.txt")
    shutil.copytree("texts", "disk0")
    Path("hosts").write_text("localhost\nlocalhost\n")
    Path("job.py").touch()
    os.link("texts/a.txt", "hard")
    os.symlink("out/part-00000", "link")
    for directory in ("out", "out1", "user"):
        os.mkdir(directory)
    for name in ("data.json", "bias-lines.svg", "figure-time.png", "replicas.csv"):
        Path("user", name).write_text('{"rate": 2}')
    Path("user/edited.yaml").write_text("nodes:\n- name: node0\n  files: [a]  # the big one\n  reduces: [0]\n")
    Path("user/racks.yaml").write_text(probe.HEADER + "multicast: false\ngroups:\n- {nodes: [node0], up: 1mbit}\n")


def run_command(command):
    arguments = build_parser().parse_args(command.split())
    arguments.command(arguments)


@pytest.mark.parametrize(
    "command",
    [
        "place ring --nodes 2 --replicas 1 --input texts --output texts/a.txt",
        "place ring --nodes 2 --replicas 1 --input texts --output hard",
        "place ring --nodes 2 --replicas 1 --input set --output set/_SUCCESS",
        "place hdfs fsck.txt --output fsck.txt",
        "place scan texts disk0 --output disk0/b.txt",
        "run wordcount --input set --output out --report set/_SUCCESS",
        "run wordcount --input disk{rank} --output out --report disk0/a.txt",
        "run job.py --input texts --output out --report job.py",
        "run --mapper ./job.py --reducer cat --input texts --output out --report job.py",
        f"{RUN} out --report set/part-00000",
        f"{RUN} out --report out/part-00000",
        f"{RUN} out --report link",
        f"{RUN} new --report new/_SUCCESS",
        f"{RUN} new --report new",
        f"{RUN} out{{rank}} --report out1/part-00001",
        f"{RUN} out --hosts hosts --report hosts",
        f"{RUN} out --network p.yaml --report p.yaml",
        "compare wordcount --input texts --scheme job.py --html job.py",
        "compare wordcount --input texts --output out --csv out/part-00000",
        "compare wordcount --input texts --html both --csv ./both",
        "probe --hosts hosts --output hosts",
        "probe --hosts hosts --placement p.yaml --output p.yaml",
        "distribute --hosts hosts --input texts --output out --placement hosts",
        "sweep --output set",
        f"{RUN} out --overwrite --report texts/a.txt",
        *(f"{RUN} out --{flag} user/data.json" for flag in ("report", "trace")),
        *(f"compare wordcount --input texts --{flag} user/data.json" for flag in ("report", "html", "csv")),
        "compare wordcount --input texts --plot user/bias-lines.svg",
        "compare wordcount --input texts --plot user/figure.png --panels",
        "place ring --nodes 2 --replicas 1 --output p.yaml",
        "place ring --nodes 2 --replicas 1 --output user/edited.yaml",
        "probe --hosts hosts --output user/data.json",
        "probe --hosts hosts --output user/racks.yaml",
        "sweep --output user",
        "sweep replicas --output user",
    ],
)
def test_command_refuses_to_replace_user_data(command):
    def read_all_files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = read_all_files()
    with pytest.raises(InputError, match="would replace"):
        run_command(command)
    assert read_all_files() == before


def test_overwrite_replaces_unrelated_files():
    Path("set/report.json").write_text("{}")
    reports = "set/report.json", "out/report.json", "part-00000", "_SUCCESS"
    spec = Spec(job="wordcount", input=("set",), output="out", overwrite=True)
    check_report_paths(spec, [(path, "report") for path in reports])
    for path in ("p.yaml", os.devnull):
        run_command(f"place ring --nodes 2 --replicas 1 --input texts --output {path} --overwrite")
    assert "node1" in Path("p.yaml").read_text()


@pytest.mark.parametrize(
    "command",
    [
        "ring --nodes 3 --replicas 2 --input texts",
        "random --nodes 9 --replicas 1 --files 3",
        "scan texts disk0",
        "hdfs fsck.txt",
    ],
)
def test_place_replaces_generated_placements(command):
    shutil.copy(RELEASED / "placement.yaml", "new.yaml")
    for _ in range(2):
        run_command(f"place {command} --output new.yaml")
    assert Path("new.yaml").read_bytes() != (RELEASED / "placement.yaml").read_bytes()


@pytest.mark.mpi
@pytest.mark.slow
def test_distribute_replaces_only_generated_placements():
    command = "distribute --input texts --output splits{rank} --nodes 2 --placement"
    assert "would replace p.yaml" in get_error_message(command, "p.yaml")
    assert not os.path.exists("pieces0")
    run_cdcmr(command, "new.yaml")
    check_overwrite("new.yaml", "placement", overwrite=False)


def test_generated_files_are_recognized_by_kind():
    kinds = {"c.json": "JSON comparison", "c.csv": "CSV comparison", "c.html": "HTML comparison"}
    kinds |= dict.fromkeys(["c.svg", "c.pdf", "c.png"], "figure")
    for path in kinds:
        Comparison(json.loads((RELEASED / "compare.json").read_text())).save(path)
    Path("network.yaml").write_text(probe.HEADER + "multicast: false\n")
    kinds |= {"network.yaml": "probe result", str(RELEASED / "run.json"): "report"}
    for (path, actual_kind), kind in product(kinds.items(), set(kinds.values())):
        with nullcontext() if kind == actual_kind else pytest.raises(InputError, match="pass --overwrite"):
            check_overwrite(path, kind, overwrite=False)
