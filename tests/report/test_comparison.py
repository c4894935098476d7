"""Speed-ups, baselines, warnings and output checks of a comparison."""

import csv
import json
from pathlib import Path

import pytest
from helpers import ROOT

from cdcmr import Comparison, JobError
from cdcmr.report.charts.model import BUILT_IN_STYLES, FILLS, compute_ticks
from cdcmr.report.comparison import summary
from cdcmr.report.comparison.figures import (
    build_main_charts,
    build_timeline_chart,
)
from cdcmr.report.comparison.summary import VariantRuns
from cdcmr.report.comparison.table import format_comparison_text

RUN = json.loads((ROOT / "tests/released/run.json").read_text()) | {"emulated": False, "auto": None}


def summarize_runs(variants, warm_up, *arguments):
    return summary.summarize_runs(variants, [warm_up], *arguments)


def make_runs(scheme, *seconds, split_key=None, digest="same"):
    fields = RUN | {"scheme": scheme, "output_digest": digest}
    return VariantRuns(
        scheme, split_key, [fields | {"seconds": dict.fromkeys(RUN["seconds"], duration)} for duration in seconds]
    )


@pytest.mark.parametrize(
    "coded, cell, conclusion",
    [
        ((0.5, 0.6, 2.0), " ~3.33x", "is within the spread"),
        ((1.89, 1.89, 1.89), " ~1.06x", "is within the spread"),
        ((0.9, 1.0, 1.1), " 2.00x", "took 50% of the time"),
        ((3.9, 4.0, 4.1), " 0.50x", "took 200% of the time"),
    ],
)
def test_difference_within_the_spread_is_marked(coded, cell, conclusion):
    text = format_comparison_text(
        summarize_runs([make_runs("uncoded", 1.9, 2.0, 2.1), make_runs("joint", *coded)], make_runs("joint", 9), "")
    )
    assert f"{cell}\n\nThe fastest coded job, 'joint', {conclusion}" in text


def test_a_speed_up_is_over_plain_mapreduce_with_the_same_waves():
    single_wave = [make_runs("plain", 8, 8), make_runs("joint", 4, 4)]
    in_waves = [
        variant._replace(baseline_name="plain, waves")
        for variant in (make_runs("plain, waves", 6, 6), make_runs("waves", 2, 2))
    ]
    comparison = summarize_runs(single_wave + in_waves, single_wave[1], "")
    assert [row["speedup"]["total"] for row in comparison["runs"]] == [1, 2, 1, 3]
    assert "~2" not in format_comparison_text(comparison) and "the same waves" in format_comparison_text(comparison)
    named = summarize_runs(single_wave + in_waves, single_wave[1], "", "joint")
    assert [row["speedup"]["total"] for row in named["runs"]] == pytest.approx([0.5, 1, 2 / 3, 2])


def test_the_timeline_shows_waves_during_map():
    seconds = dict.fromkeys(RUN["seconds"], 0.0) | {"start": 1.0, "map": 4.0, "shuffle": 1.0}
    waves = [{"bytes": size, "start": start, "seconds": 2.0} for size, start in ((9, 2.0), (0, None), (9, 4.0))]
    *nodes, last = build_timeline_chart(RUN | {"exclusive_seconds": seconds, "waves": waves}, min_axis_end=6).bars
    assert len(nodes) == len(RUN["nodes"]) and last.label == "3 waves"
    assert last.segments == [("shuffle", 2.0, 2.0), ("shuffle", 4.0, 2.0)]


def test_speed_ups_are_over_the_chosen_baseline():
    variants = [make_runs("uncoded", 8, 8), make_runs("osct", 4, 4), make_runs("joint", 1, 1)]
    comparison = summarize_runs(variants, variants[0], "", "osct")
    assert comparison["baseline"] == "osct"
    assert [row["speedup"]["total"] for row in comparison["runs"]] == [0.5, 1, 4]
    assert [row["beyond_spread"]["total"] for row in comparison["runs"]] == [True, False, True]
    assert "Speed-ups are over 'osct'" in format_comparison_text(comparison)


def test_every_repeat_is_kept_in_the_order_of_the_runs():
    times = [dict.fromkeys(RUN["seconds"], duration) for duration in (3.0, 1.0, 2.0)]
    variant = VariantRuns(
        "joint", None, [RUN | {"seconds": duration, "replicas": 2, "compress": "none"} for duration in times]
    )
    comparison = Comparison(summarize_runs([variant], variant, ""))
    assert comparison.to_dict()["runs"][0]["repeat_seconds"] == times
    comparison.save("c.csv")
    (row,) = csv.DictReader(Path("c.csv").read_text().splitlines())
    for phase in ("map", "shuffle", "total"):
        assert [row[f"{phase}_seconds{repeat}"] for repeat in ("_1", "_2", "_3", "")] == ["3.0", "1.0", "2.0", "2.0"]
    assert row["encode_seconds"] == row["decode_seconds"] == "2.0"
    assert float(row["total_seconds_ci95"]) == pytest.approx(4.303 / 3**0.5, abs=1e-3)  # t is 4.303 for 2 degrees
    assert (row["total_speedup"], row["total_ratio"]) == ("", "1.0")
    assert list(row)[26:29] == ["repeats", "emulated", "baseline"]  # earlier columns keep their indices


def test_the_table_of_times_is_the_same_in_every_format():
    coded = make_runs("joint", 1)._replace(name="=$a_b$ <&>\x1b")
    times = {"plan": 1, "map": 2, "encode": 3, "shuffle": 4, "decode": 5, "reduce": 6, "total": 20}
    coded.reports[0]["seconds"] |= times
    comparison = Comparison(summarize_runs([make_runs("uncoded", 30), coded], coded, ""))
    for path in ("c.tex", "c.html"):
        comparison.save(path)
    cells = [f"{seconds}.00" for seconds in times.values()]
    assert " ".join(["=$a_b$ <&>\\x1b", *cells, "~1.50x"]) in " ".join(str(comparison).split())
    assert "</td><td>".join(["=$a_b$ &lt;&amp;&gt;\\x1b", *cells, "~1.50x"]) in Path("c.html").read_text()
    label = r"=$\$$a\_b$\$$ $<$\&$>$$\backslash$x1b"
    assert " & ".join([label, *cells, r"$\sim$1.50$\times$"]) in Path("c.tex").read_text()


def test_the_fastest_coded_variant_is_compared_on_its_own_nodes():
    larger = make_runs("uncoded", 1)._replace(name="larger")
    larger.reports[0]["nodes"] = RUN["nodes"] * 2
    text = format_comparison_text(summarize_runs([make_runs("uncoded", 4), larger, make_runs("joint", 2)], larger, ""))
    assert "on 3 to 6 nodes" in text and "50% of the time of the fastest uncoded, 'uncoded'" in text


def test_a_coding_scheme_that_saved_nothing_is_not_called_uncoded():
    fallback = make_runs("joint", 1)._replace(name="joint, 1 replica")
    fallback.reports[0]["load"] = RUN["uncoded_load"]
    text = format_comparison_text(
        summarize_runs([make_runs("uncoded", 2), fallback, make_runs("joint", 3)], fallback, "")
    )
    assert "300% of the time of the fastest that saved no bytes by coding, 'joint, 1 replica'." in text


@pytest.mark.parametrize("chosen, expected_label", [(1, "auto, 1 of 3 replicas"), (3, "auto, 3 replicas")])
def test_auto_is_shown_with_the_replicas_that_it_chose(chosen, expected_label):
    auto = make_runs("joint", 1)._replace(name="auto, 3 replicas")
    auto.reports[0] |= {"auto": {"replicas": chosen}, "seconds": RUN["seconds"], "setting": {"replicas": 3}}
    comparison = summarize_runs([auto], auto, "")
    assert expected_label in format_comparison_text(comparison)
    assert [chart.bars[0][0] for chart in build_main_charts(comparison)] == [expected_label, expected_label]
    assert comparison["runs"][0]["name"] == "auto, 3 replicas"


def test_outputs_must_match_for_equal_split_keys():
    first, other = make_runs("uncoded", 1, split_key=1), make_runs("joint", 1, split_key=2, digest="other")
    assert "identical for each way of splitting" in format_comparison_text(summarize_runs([first, other], other, ""))
    with pytest.raises(JobError, match="not deterministic"):
        summarize_runs([first, other._replace(split_key=1)], first, "")


def make_comparison(*byte_counts):
    """Return a comparison with a variant for each pair of bytes broadcast and bytes of values."""
    variants = []
    for index, (broadcast, values) in enumerate(byte_counts):
        variant = make_runs(f"v{index}" if index else "uncoded", 1)
        (report,) = variant.reports
        report["bytes"] = report["bytes"] | {"broadcast": broadcast, "delivered": 2 * broadcast, "values": values}
        report["load"] = report["uncoded_load"] = broadcast / values if values else 0.0
        report["seconds"] = RUN["seconds"]
        variants.append(variant)
    return summarize_runs(variants, variants[0], "")


def test_bytes_come_first_if_value_sizes_differ():
    comparison = make_comparison((160_000, 180_000), (240_000, 640_000), (100_000, 1_500_000))
    text = format_comparison_text(comparison)
    header = next(line.split() for line in text.splitlines() if line.startswith("run "))
    assert header[1] == "broadcast" and header.index("values") + 1 == header.index("load")
    assert "nodes: 180.0 kB to 1.5 MB of values" in text and "Compare bytes here, not loads." in text
    assert "'v1' has a lower load than 'uncoded', but broadcasts 240.0 kB against 160.0 kB." in text
    chart = build_main_charts(comparison)[0]
    assert chart.x_label == "kB"
    assert [bar.segments for bar in chart.bars] == [
        [("delivered", 0, 2 * size), ("broadcast", 0, size)] for size in (160, 240, 100)
    ]


@pytest.mark.parametrize("byte_counts", [[(800, 1000), (200, 2000)], [(0, 0), (0, 10)]])
def test_warning_names_a_variant_only_if_it_sends_more(byte_counts):
    comparison = make_comparison(*byte_counts)
    assert "Compare bytes" in format_comparison_text(comparison) and "but broadcasts" not in format_comparison_text(
        comparison
    )
    assert build_main_charts(comparison)[0].ticks[-1] > 0


@pytest.mark.parametrize("first, second", [(1000, 1000), (1000, 1005), (0, 0)])
def test_load_comes_first_if_value_sizes_are_equal(first, second):
    text = format_comparison_text(make_comparison((first, first), (second // 2, second)))
    assert next(line.split() for line in text.splitlines() if line.startswith("run "))[1] == "load"
    assert "Compare bytes" not in text


def test_axes_end_on_round_numbers():
    assert [compute_ticks(maximum) for maximum in (0, 100, 2.32)] == [
        [0, 0.2, 0.4, 0.6, 0.8, 1],
        [0, 20, 40, 60, 80, 100],
        [0, 0.5, 1, 1.5, 2, 2.5],
    ]


def test_series_are_distinguishable_without_color():
    line_styles = BUILT_IN_STYLES.values()
    assert (
        len({line_style.marker for line_style in line_styles})
        == len({line_style.dashes for line_style in line_styles})
        == len(line_styles)
    )
    hatches = [FILLS[phase].hatch for phase in ("map", "plan", "shuffle", "reduce", "commit")]
    assert len(set(hatches)) == len(hatches)
