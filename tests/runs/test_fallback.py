"""`uncoded_fallback`, each round's lower bound and FSCT's failed conditions, in runs and comparisons."""

from pathlib import Path

import pytest

from cdcmr import Cluster, InputError, Job, JobError, Report, compare, tera

pytestmark = pytest.mark.mpi

# One cell, with two holders and two needers. FSCT's deficit condition fails, and it sends 4/3 of the cell.
FILES = [f"part-{index:05}" for index in range(3)]
PLACEMENT = {"nodes": [{"files": FILES, "reduces": [0]}] * 2 + [{"files": [], "reduces": [1]}] * 2}
OPTIONS = {"input": "data", "placement": PLACEMENT, "scheme": "fsct", "output": "out", "overwrite": True}


@pytest.fixture(scope="module")
def cluster():
    with Cluster(4) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def generate_records():
    tera.generate("data", 9000, 3)


@pytest.mark.parametrize("waves", [1, 3])
def test_report_has_the_fallback_the_bound_and_the_failed_condition(cluster, waves):
    default, fallback = (
        cluster.run("terasort", uncoded_fallback=uncoded_fallback, waves=waves, **OPTIONS).to_dict()
        for uncoded_fallback in (False, True)
    )
    assert default["load"] > default["uncoded_load"] >= fallback["load"]
    assert default["output_digest"] == fallback["output_digest"]
    for report in default, fallback:
        (entry,), text = report["rounds"], str(Report(report))
        assert entry["lower_bound_bytes"] == round(report["lower_bound"] * report["bytes"]["values"])
        assert report["failed_conditions"]["deficit"] and text.count("the deficit condition failed in") == 1
        assert report["uncoded_fallback"] == ("--uncoded-fallback" in text) == (report is fallback)
        del entry["lower_bound_bytes"], report["failed_conditions"], report["uncoded_fallback"]  # as in older reports
        assert str(Report(report)).count("lower bound") == text.count("lower bound") - 1


def test_fallback_is_rejected_for_a_scheme_without_rounds(cluster):
    with pytest.raises(InputError, match="--uncoded-fallback needs --scheme osct or fsct, not joint"):
        cluster.run("terasort", uncoded_fallback=True, **OPTIONS | {"scheme": None})


def test_checkpoint_without_the_fallback_is_resumed_with_it(cluster):
    job = Job(map_file=lambda file: [b"value"] * 4, reduce_function=lambda index, buffers: Path("ready").read_bytes())
    Path("line.txt").write_text("a line\n")
    options = {"input": "line.txt", "scheme": "osct", "output": "out", "checkpoint": "state"}
    with pytest.raises(JobError, match="ready"):
        cluster.run(job, **options)
    Path("ready").touch()
    recovery = cluster.run(job, uncoded_fallback=True, **options).to_dict()["recovery"]
    assert recovery["tasks_kept"] and not recovery["tasks_mapped"]


@pytest.mark.slow
def test_comparison_applies_the_fallback_to_schemes_with_rounds():
    comparison = compare("terasort", schemes=["joint"], uncoded_fallback=True, repeats=1, **OPTIONS)
    runs = {run["scheme"]: run for run in comparison.to_dict()["runs"]}
    assert [name for name, run in runs.items() if run["uncoded_fallback"]] == ["fsct"]
    assert runs["fsct"]["load"] <= runs["fsct"]["uncoded_load"] and "--uncoded-fallback, fsct" in str(comparison)
