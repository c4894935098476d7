"""`cdcmr sweep` with a user-defined scheme, and with `--placements`."""

import csv
import json
from pathlib import Path

import pytest
from helpers import run_cdcmr

from cdcmr import InputError, JobError, plan, tera
from cdcmr.cli.dispatch import build_parser

SMALL_SWEEP = "sweep replicas --nodes 4 --replicas 2 --samples 2 --quiet"


@pytest.fixture(autouse=True)
def disable_plots(monkeypatch):
    """Skip plotting, which is slow and is tested separately."""
    monkeypatch.setattr("cdcmr.report.charts.sweep.save_plots", lambda *_, **__: None)


def run_sweep(command):
    arguments = build_parser().parse_args(command.split())
    arguments.command(arguments)
    return list(csv.DictReader(Path(f"sweep/{arguments.study}.csv").read_text().splitlines()))


def test_a_users_scheme_adds_a_column_and_changes_no_other():
    Path("=lazy,1.py").write_text("def scheme(shuffle):\n    shuffle.send_rest()\n")
    for baseline, row in zip(run_sweep(SMALL_SWEEP), run_sweep(f"{SMALL_SWEEP} --scheme =lazy,1.py"), strict=True):
        assert list(row.items()) == [*baseline.items(), ("'=lazy,1.py", baseline["uncoded"])]
    assert not Path("sweep/replicas-placements").exists()


def test_uncoded_fallback_keeps_both_schemes_below_uncoded_and_is_recorded():
    rows = run_sweep("sweep --samples 1 --uncoded-fallback --quiet")
    assert all(max(float(row["osct"]), float(row["fsct"])) <= float(row["uncoded"]) for row in rows)
    assert {row["uncoded_fallback"] for row in rows} == {"True"}


DUPLICATE_DELIVERY = "for cell in shuffle.cells * 2: shuffle.xor(min(cell.holders), [cell])"


@pytest.mark.parametrize("body, error", [("pass", InputError), (DUPLICATE_DELIVERY, InputError), ("1 / 0", JobError)])
def test_scheme_error_names_the_sample(body, error):
    Path("bad.py").write_text(f"def scheme(shuffle):\n    {body}\n")
    with pytest.raises(error, match="at nodes 4, replicas 2, sample 0"):
        run_sweep(f"{SMALL_SWEEP} --scheme bad.py --placements")
    assert Path("sweep/replicas-placements/nodes4-replicas2-sample0.yaml").exists()


@pytest.mark.parametrize("command", [SMALL_SWEEP, "sweep --samples 1 --quiet"])
def test_a_saved_placement_has_the_loads_of_its_row(command):
    rows = run_sweep(f"{command} --placements")
    assert len({row["placement"] for row in rows}) == len(rows)
    for row in rows[0], rows[-1]:
        loads = plan(f"sweep/{row['placement']}").loads
        assert all(loads[name] == pytest.approx(float(row[name])) for name in ("uncoded", "osct", "fsct", "joint"))


@pytest.mark.mpi
@pytest.mark.slow
def test_a_saved_placement_runs_on_teragens_files():
    row = run_sweep(f"{SMALL_SWEEP} --placements")[0]
    tera.generate("data", 32_000, 32)
    run_cdcmr(
        "run terasort --input data --scheme fsct --output out --report r.json --placement", f"sweep/{row['placement']}"
    )
    assert json.loads(Path("r.json").read_text())["load"] == pytest.approx(float(row["fsct"]), rel=0.05)
    assert tera.validate("out").records == 32_000
