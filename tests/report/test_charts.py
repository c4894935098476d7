"""The size, fonts and colors of figures, and that no element overlaps another or is clipped."""

import json
from itertools import combinations
from pathlib import Path

import pytest
from helpers import ROOT, get_error_message
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.text import Text

from cdcmr import Comparison, InputError
from cdcmr.report.charts import plots, sweep
from cdcmr.report.charts.html import render_chart
from cdcmr.report.charts.model import BUILT_IN_STYLES, USER_COLORS, assign_scheme_styles, get_scheme_style
from cdcmr.report.comparison.figures import build_main_charts
from cdcmr.report.comparison.model import get_panel_paths
from cdcmr.report.comparison.summary import upgrade_fields

USER_SCHEME = "_my $x^$ <b>.py"
SWEEP = [
    {"nodes": nodes, "replicas": replicas, **dict.fromkeys(sweep.DEFAULT_STYLES, 1 - replicas / nodes)}
    for nodes in (3, 4)
    for replicas in (2, 3)
]
STUDY = sweep.Study("nodes", "nodes K", "replicas")


def make_comparison(*variants, reducers=1):
    """Return a comparison of three repeats on three nodes, with a variant for each pair of scheme and replicas."""
    fields = upgrade_fields(json.loads((ROOT / "tests/released/compare.json").read_text()) | {"repeats": 3})
    row = fields["runs"][1]
    row["nodes"] = [node | {"functions": reducers} for node in row["nodes"]]
    row["spread"]["total"] = [0.05, 0.3]
    fields["runs"] = [
        row
        | {"name": f"{scheme}, {r} replicas", "scheme": scheme, "replicas": r, "load": 1 - r / 3, "lower_bound": 0.0}
        | {"setting": row["setting"] | {"replicas": r}}
        for scheme, r in variants
    ]
    return fields


def assert_printable(figure):
    """Check that no text is small, cut off or on other text, no legend is on a plot, and no marker is clipped."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    unused_ticks = set()
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        unused_ticks |= {tick.label1 for tick in axis.majorTicks if not low <= tick.get_loc() <= high}
    texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text()]
    boxes = {text: text.get_window_extent(renderer) for text in texts if text not in unused_ticks}
    for text, box in boxes.items():
        assert text.get_fontsize() >= 7 and figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    assert not [(a, b) for a, b in combinations(boxes, 2) if boxes[a].overlaps(boxes[b])]

    legends = [legend for panel in (figure, *figure.subfigs) for legend in panel.legends]
    areas = [artist.get_window_extent(renderer) for artist in (*legends, *figure.axes)]
    assert not any(a.overlaps(b) for a, b in combinations(areas, 2))
    for axes in figure.axes:
        for line in axes.lines:
            radius = renderer.points_to_pixels(line.get_markersize() / 2) if line.get_clip_on() else 0
            inside = axes.bbox.padded(0.01 - radius)
            assert all(inside.contains(*point) for point in axes.transData.transform(line.get_xydata()))


@pytest.mark.parametrize(
    "variants",
    [[("uncoded", 2), ("long" * 20, 2)], [("uncoded", 1), ("joint", 3), (USER_SCHEME, 2)]],
    ids=["one number of replicas", "several"],
)
def test_comparison_figure_is_printable(variants):
    with plots.create_figure() as figure:
        plots.draw_charts(
            figure, build_main_charts(make_comparison(*variants)), caption="A caption of many words. " * 9
        )
        assert_printable(figure)
    assert figure.get_figwidth() == 7


def test_sweep_figures_are_printable_and_use_scheme_colors():
    with plots.create_figure() as lines:
        sweep.draw_line_panels(lines, sweep.build_line_panels(SWEEP, STUDY), STUDY)
        assert_printable(lines)
    (legend,) = lines.legends
    colors = {text.get_text(): line.get_color() for text, line in zip(legend.texts, legend.get_lines(), strict=False)}
    assert all(colors[name] == get_scheme_style(name).color for name in ("uncoded", "joint", "osct", "fsct"))

    (joint,) = [panel for panel in sweep.build_box_panels(SWEEP, STUDY) if panel.name == "joint-replicas3"]
    with plots.create_figure() as boxes:
        sweep.draw_box_panels(boxes, [joint], STUDY)
        assert_printable(boxes)
    assert boxes.get_figwidth() == 3.5 and to_hex(boxes.axes[0].lines[0].get_color()) == colors["joint"]


def test_sweep_draws_a_band_of_one_standard_deviation():
    rows = [SWEEP[0] | {"joint": load} for load in (0.5, 1.5)]
    with plots.create_figure() as figure:
        sweep.draw_line_panels(figure, sweep.build_line_panels(rows, STUDY), STUDY)
    (axes,) = figure.axes
    assert set(axes.collections[1].get_paths()[0].vertices[:, 1]) == {0.5, 1.5} and axes.get_ylim()[1] > 1.5
    assert axes.get_ylabel() == "communication load L"


def test_scheme_color_is_independent_of_other_schemes():
    for variants in [(USER_SCHEME, 1), ("joint", 2)], [("osct", 1), ("joint", 2), (USER_SCHEME, 2)]:
        load, time = build_main_charts(make_comparison(*variants))
        expected = [get_scheme_style(scheme).color for scheme, _ in variants]
        broadcast = [line for line in load.lines[2:] if not line.name.endswith("delivered")]
        assert [line.line_style.color for line in broadcast] == [bar.color for bar in time.bars] == expected
        assert all(color in render_chart(chart) for color in expected for chart in (load, time))
    assert not {line_style.color for line_style in BUILT_IN_STYLES.values()} & set(USER_COLORS)
    assert len({line_style.marker for line_style in assign_scheme_styles(f"{n}.py" for n in range(5)).values()}) == 5


def test_delivered_bytes_are_drawn_beside_the_load():
    fields = make_comparison(("uncoded", 1), ("joint", 1), ("joint", 2))
    for row, (broadcast, delivered) in zip(fields["runs"], [(60, 60), (60, 60), (40, 80)], strict=True):
        row |= {"load": broadcast / 100, "bytes": {"values": 100, "broadcast": broadcast, "delivered": delivered}}
    assert {line.name: line.points for line in build_main_charts(fields)[0].lines[2:]} == {
        "uncoded": [(1, 0.6)],
        "joint": [(1, 0.6), (2, 0.4)],
        "joint, delivered": [(1, 0.6), (2, 0.8)],
    }
    (bar,) = build_main_charts(fields | {"runs": fields["runs"][2:]})[0].bars
    assert bar.segments == [("delivered", 0, 0.8), ("broadcast", 0, 0.4)] and bar.annotation == "0.400 (0.800)"


def test_sweep_labels_a_user_scheme_with_its_name():
    name = f"a/{USER_SCHEME}"
    rows, study = [row | {name: 0.5} for row in SWEEP], STUDY._replace(user_schemes=[name])
    with plots.create_figure() as lines:
        sweep.draw_line_panels(lines, sweep.build_line_panels(rows, study), study)
        assert_printable(lines)
    assert name in [text.get_text() for text in lines.legends[0].texts]
    panels = sweep.build_box_panels(rows, study)
    assert len(panels) == 12 and not any("/" in panel.name for panel in panels)
    with plots.create_figure() as boxes:
        sweep.draw_box_panels(boxes, panels, study)
        assert_printable(boxes)


def test_labelled_variants_are_drawn_with_their_labels():
    for chart in build_main_charts(make_comparison(("joint", 1), ("joint", 2)) | {"labelled": True}):
        assert [bar.label for bar in chart.bars] == ["joint, 1 replicas", "joint, 2 replicas"]


def test_the_spread_is_shown_only_for_repeats():
    fields = make_comparison(("joint", 2))
    time = build_main_charts(fields)[1]
    assert time.bars[0].spread == (0.05, fields["runs"][0]["seconds"]["total"], 0.3) and time.ticks[-1] >= 0.3
    assert 'class="spread"' in render_chart(time)
    assert 'class="spread"' not in render_chart(build_main_charts(fields | {"repeats": 1})[1])


@pytest.mark.parametrize("reducers, ending", [(1, "K = 3"), (2, "K = 3, S = 2"), (1.5, "K = 3, mean S = 1.5")])
def test_titles_include_reducer_count_above_one(reducers, ending):
    for variants in [("joint", 2)], [("joint", 1), ("joint", 2)]:
        assert all(
            chart.title.endswith(ending) for chart in build_main_charts(make_comparison(*variants, reducers=reducers))
        )


def test_panel_is_one_column_wide_with_selectable_text():
    result = Comparison(make_comparison(("uncoded", 1), (USER_SCHEME, 2)))
    for path in ("c.svg", "c.pdf"):
        result.save(path, panel="traffic")
    svg, pdf = Path("c.svg").read_text(), Path("c.pdf").read_bytes()
    assert 'width="252pt"' in svg and ">_my $x^$ &lt;b&gt;.py</text>" in svg and "Time by phase" not in svg
    assert b"/MediaBox [ 0 0 252 " in pdf and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_panels_need_a_figure_and_a_known_name():
    assert get_panel_paths(["a.b/c.pdf"]) == {"a.b/c-traffic.pdf": "traffic", "a.b/c-time.pdf": "time"}
    assert "needs --plot" in get_error_message("compare wordcount --input texts --panels")
    for path, panel, message in ("c.csv", "time", "only a figure"), ("c.pdf", "times", "unknown panel"):
        with pytest.raises(InputError, match=message):
            Comparison(make_comparison(("joint", 2))).save(path, panel=panel)
