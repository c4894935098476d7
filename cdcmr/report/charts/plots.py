"""Render charts as SVG, PDF or PNG files at print size. This requires matplotlib, from the `plot` extra.

Each chart is a panel one column wide, with its title above and its legend below. Text is wrapped and measured,
and the figure gets the height that it needs. All lengths are in inches.
"""

import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.font_manager import FontProperties
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.textpath import text_to_path

from cdcmr.errors import translate_os_error
from cdcmr.report.charts.model import FILLS, BarChart, Chart, LineChart, LineStyle

POINTS_PER_INCH = 72
FONT_POINTS, SMALL_FONT_POINTS = 8, 7  # journals ask for at least 7 points in print
LINE_HEIGHT = 1.3 * FONT_POINTS / POINTS_PER_INCH
LEGEND_HANDLE_WIDTH = 0.3  # with the gap before its label
MARGINS = 0.2  # the part of a panel's width that a text or a legend must not use

DPI = 300  # of PNG files
COLUMN_WIDTH = 3.5  # of a paper in two columns
PANEL_GAP = 0.04  # of the width of a figure
LINE_CHART_HEIGHT = 2.4  # without its title and legend
BAR_CHART_MARGINS, BAR_GAP = 0.75, 0.05  # the height that a bar chart needs for its axis, and between two labels
BAR_LABEL_WIDTH = 1.3  # a longer label is wrapped, to leave space for the bars
BAR_THICKNESS = 0.7  # of the distance between two bars
Y_PADDING = 0.04  # of an axis, beyond its first and last ticks, so that a marker there is not clipped
HATCH_DENSITY = 5  # matplotlib draws a hatch more densely for each repetition of its character

TRUETYPE = 42
RC_PARAMS: dict[Any, Any] = {
    # A `$` or `_` in a user's text is not markup, regardless of their matplotlibrc.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    # Publishers reject Type 3 fonts, and text that is drawn as outlines cannot be searched or edited.
    "pdf.fonttype": TRUETYPE,
    "svg.fonttype": "none",
    "svg.hashsalt": "cdcmr",  # the same chart then gives the same file
    "savefig.bbox": "standard",  # cropping would change the width
    "font.size": FONT_POINTS,
    "axes.titlesize": FONT_POINTS,
    "axes.labelsize": FONT_POINTS,
    "figure.titlesize": FONT_POINTS,
    "xtick.labelsize": SMALL_FONT_POINTS,
    "ytick.labelsize": SMALL_FONT_POINTS,
    "legend.fontsize": SMALL_FONT_POINTS,
    "legend.frameon": False,
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "grid.alpha": 0.25,
    "hatch.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 5,
    "lines.markeredgewidth": 0.9,
}
# Without a date, equal charts give equal files. The creator marks a figure that a later command may replace.
METADATA: dict[str, dict[str, str | None]] = {
    ".svg": {"Date": None, "Creator": "cdcmr"},
    ".pdf": {"CreationDate": None, "Creator": "cdcmr"},
    ".png": {"Software": "cdcmr"},
}
MEDIAN_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "marker": "o", "markersize": 2}
WHISKER_STYLE: dict[str, Any] = {"color": "black", "linewidth": 0.8, "marker": "|", "markersize": 4}
BOUND_STYLE: dict[str, Any] = {"color": "black", "linestyle": "none", "marker": "d", "markersize": 4, "mfc": "white"}

LegendEntry = tuple[Any, str]  # a handle, or a tuple of handles to show side by side, and its label


@contextmanager
def create_figure(*paths: str) -> Iterator[Figure]:
    """Yield an empty figure, and save it to each path when the block ends."""
    with matplotlib.rc_context(RC_PARAMS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a user's name may be in any script
        figure = Figure(layout="constrained")
        yield figure
        for path in paths:
            with translate_os_error(f"write {path}"):
                figure.savefig(path, dpi=DPI, metadata=METADATA.get(os.path.splitext(path)[1].lower()))
            figure.set_layout_engine("none")  # reuse the first file's layout, which is slow to compute


def draw_charts(figure: Figure, charts: Sequence[Chart], caption: str = "") -> None:
    """Draw the charts side by side, and give the figure the size that they need."""
    width = COLUMN_WIDTH * len(charts)
    caption = wrap_text(caption, width - MARGINS)
    if caption:
        figure.suptitle(caption, fontsize=SMALL_FONT_POINTS)
    panels = figure.subfigures(1, len(charts), squeeze=False, wspace=PANEL_GAP)[0]
    heights = [_draw_panel(panel, chart) for panel, chart in zip(panels, charts, strict=True)]
    figure.set_size_inches(width, max(heights) + _measure_text_height(caption))


def _draw_panel(panel: FigureBase, chart: Chart) -> float:
    """Draw a chart with its title and legend, and return the height that it needs."""
    axes = panel.add_subplot()
    height, entries = _draw_bars(axes, chart) if isinstance(chart, BarChart) else _draw_lines(axes, chart)
    title = wrap_text(chart.title, COLUMN_WIDTH - MARGINS, FONT_POINTS)
    panel.suptitle(title)
    return height + _measure_text_height(title) + add_legend(panel, entries, COLUMN_WIDTH)


def add_legend(panel: FigureBase, entries: Sequence[LegendEntry], width: float) -> float:
    """Add a legend below `panel`, with as many columns as fit `width`, and return its height."""
    handles = [handle for handle, _ in entries]
    labels = [wrap_text(label, width - MARGINS - LEGEND_HANDLE_WIDTH) for _, label in entries]
    options: dict[str, Any] = {"loc": "outside lower center", "handler_map": {tuple: HandlerTuple(ndivide=None, pad=0)}}
    for column_count in range(len(entries), 0, -1):
        legend = panel.legend(handles, [""] * len(entries), ncols=column_count, **options)
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # only now, since matplotlib 3.9 drops labels that start with "_"
        extent = legend.get_window_extent().transformed(legend.figure.dpi_scale_trans.inverted())
        if extent.width <= width - MARGINS or column_count == 1:
            return extent.height
        legend.remove()
    return 0.0


def _draw_bars(axes: Axes, chart: BarChart) -> tuple[float, list[LegendEntry]]:
    """Draw a bar chart, and return the height that it needs and the entries of its legend."""
    for row, bar in enumerate(chart.bars):
        for kind, start, length in bar.segments:
            axes.barh(row, length, height=BAR_THICKNESS, left=start, **_get_fill_options(kind, bar.color))
        # Clipping would hide half of a marker at zero.
        if bar.spread:
            minimum, median, maximum = bar.spread
            axes.plot([minimum, maximum], [row, row], clip_on=False, **WHISKER_STYLE)
            axes.plot(median, row, clip_on=False, **MEDIAN_STYLE)
        if bar.bound is not None:
            axes.plot(bar.bound, row, clip_on=False, zorder=3, **BOUND_STYLE)
        transform = axes.get_yaxis_transform()
        axes.text(1.03, row, bar.annotation, transform=transform, va="center", fontsize=SMALL_FONT_POINTS)
    labels = [wrap_text(bar.label, BAR_LABEL_WIDTH) for bar in chart.bars]
    axes.set_yticks(range(len(labels)), labels)
    axes.tick_params(axis="y", length=0, pad=5)
    axes.set_xticks(chart.ticks, [f"{tick:g}" for tick in chart.ticks])
    axes.set(xlabel=chart.x_label, xlim=(0, chart.ticks[-1]), ylim=(len(labels) - 0.4, -0.6))
    axes.grid(axis="x")
    entries: list[LegendEntry] = [
        (tuple(Patch(**_get_fill_options(kind, color)) for color in colors), kind)
        for kind, colors in chart.colors_by_kind.items()
    ]
    marker_styles = {"bound": BOUND_STYLE, "spread": MEDIAN_STYLE}
    entries += [(Line2D([], [], **marker_styles[name]), label) for name, label in chart.markers.items()]
    return BAR_CHART_MARGINS + len(labels) * (max(map(_measure_text_height, labels)) + BAR_GAP), entries


def _get_fill_options(kind: str, bar_color: str) -> dict[str, Any]:
    color, hatch = FILLS[kind]
    return {"facecolor": color or bar_color, "hatch": hatch * HATCH_DENSITY, "edgecolor": "black", "linewidth": 0.3}


def _draw_lines(axes: Axes, chart: LineChart) -> tuple[float, list[LegendEntry]]:
    """Draw a line chart, and return the height that it needs and the entries of its legend."""
    entries: list[LegendEntry] = []
    for name, points, style in chart.lines:
        x_values, y_values = zip(*points, strict=True)
        entries.append((draw_line(axes, x_values, y_values, style), name))
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label, xticks=chart.x_ticks)
    set_y_ticks(axes, chart.y_ticks)
    axes.grid()
    return LINE_CHART_HEIGHT, entries


def draw_line(axes: Axes, x_values: Sequence[float], y_values: Sequence[float], style: LineStyle) -> Line2D:
    dashes: Any = "none" if style.dashes is None else (0, style.dashes) if style.dashes else "-"
    return axes.plot(x_values, y_values, color=style.color, linestyle=dashes, marker=style.marker, fillstyle="none")[0]


def set_y_ticks(axes: Axes, ticks: Sequence[float]) -> None:
    """Set the y axis to `ticks`, which start at zero, with padding for markers at both ends."""
    axes.set_yticks(ticks)
    axes.set_ylim(-Y_PADDING * ticks[-1], (1 + Y_PADDING) * ticks[-1])


def _measure_text_width(text: str, points: float) -> float:
    """Return the width of the longest line of `text`, at a font size of `points`."""
    font = FontProperties(size=points)
    widths = [text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in text.splitlines()]
    return max(widths, default=0) / POINTS_PER_INCH


def wrap_text(text: str, width: float, points: float = SMALL_FONT_POINTS) -> str:
    """Wrap `text` to `width`. A word is broken only if it is wider than a line."""
    wrapped, line_length = text, len(text)
    while (widest := _measure_text_width(wrapped, points)) > width and line_length > 1:
        line_length = max(1, min(line_length - 1, int(line_length * width / widest)))
        wrapped = textwrap.fill(text, line_length)
    return wrapped


def _measure_text_height(text: str) -> float:
    return LINE_HEIGHT * len(text.splitlines())
