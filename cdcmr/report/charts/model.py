"""The data and styles of a chart, independent of whether it is rendered as HTML or by matplotlib.

Color always identifies a scheme; phases and theoretical curves are gray. Series that differ in color also differ in
marker or label, so that charts are readable in grayscale.
"""

import zlib
from collections.abc import Iterable, Sequence
from math import ceil, floor, log10
from typing import NamedTuple

BOUND_LABEL = "lower bound"
LOAD_LABEL = "communication load L"
MAX_TICK_INTERVALS = 5  # more labels would not fit a phone's width
TICK_STEP_FACTORS = (1, 2, 2.5, 5, 10)  # the tick step is one of these times a power of ten
TICK_TOLERANCE = 1e-9  # a value that exceeds a tick by this relative error needs no further tick


class Fill(NamedTuple):
    """The fill of a bar segment."""

    color: str | None  # None selects the color of the bar's scheme
    hatch: str = ""  # in matplotlib's notation


class LineStyle(NamedTuple):
    """The color, dash pattern and marker of a line."""

    color: str
    dashes: tuple[float, ...] | None = ()  # empty for a solid line; None for markers only
    marker: str = ""


GRAY = "#777777"
FILLS = {
    "start": Fill("#eeeeee"),
    "map": Fill("#cccccc", "/"),
    "plan": Fill("#ffffff", "."),
    "shuffle": Fill(None),
    "reduce": Fill("#aaaaaa", "\\"),
    "commit": Fill("#ffffff", "x"),
    "held": Fill(GRAY),
    "broadcast": Fill(None),
    "delivered": Fill("#eeeeee", "/"),
}
THEORY_STYLES = [LineStyle(GRAY, (1, 2)), LineStyle(GRAY)]  # for theoretical curves

# Okabe and Ito's palette, which is safe for color-blind readers.
BUILT_IN_STYLES = {
    "uncoded": LineStyle("#d55e00", (), "s"),
    "joint": LineStyle("#0072b2", (8, 2, 2, 2), "o"),
    "osct": LineStyle("#009e73", (2, 2), "v"),
    "fsct": LineStyle("#e69f00", (5, 2), "^"),
    "auto": LineStyle("#56b4e9", (3, 5), "*"),
}
# A user's scheme never looks like a built-in one: these share no color or marker with the styles above.
USER_COLORS = ("#cc79a7", "#882255", "#999933", "#6f4fc4", "#8c5a2b", "#e7298a", "#66c21e", "#17c3c3")
USER_MARKERS = ("D", "x", "+", "<", ">")


def get_scheme_style(name: str) -> LineStyle:
    """Return a scheme's style. It depends only on `name`, so it is the same in every figure and every run.

    >>> get_scheme_style("joint").color, get_scheme_style("pairs.py").color
    ('#0072b2', '#6f4fc4')
    """
    if name in BUILT_IN_STYLES:
        return BUILT_IN_STYLES[name]
    checksum = zlib.crc32(name.encode(errors="replace"))  # `hash` would differ from one process to the next
    marker_index, color_index = divmod(checksum, len(USER_COLORS))
    return LineStyle(USER_COLORS[color_index], (), USER_MARKERS[marker_index % len(USER_MARKERS)])


def assign_scheme_styles(names: Iterable[str]) -> dict[str, LineStyle]:
    """Return the styles of the schemes in one chart. On a marker collision, the later name gets an unused marker."""
    line_styles: dict[str, LineStyle] = {}
    for name in sorted(set(names)):
        line_style = get_scheme_style(name)
        used_markers = {other.marker for other in line_styles.values()}
        if line_style.marker in used_markers:
            unused_markers = (marker for marker in USER_MARKERS if marker not in used_markers)
            line_style = line_style._replace(marker=next(unused_markers, line_style.marker))
        line_styles[name] = line_style
    return line_styles


class Segment(NamedTuple):
    kind: str  # a key of FILLS
    start: float
    length: float


class Bar(NamedTuple):
    label: str
    segments: list[Segment]
    annotation: str = ""  # the text beside the bar
    color: str = GRAY  # the scheme's color, for segments whose `Fill` has none
    spread: tuple[float, float, float] | None = None  # the minimum, median and maximum of repeated measurements
    bound: float | None = None  # the position of the lower-bound marker


class BarChart(NamedTuple):
    """A chart of horizontal bars, each made of segments."""

    title: str
    x_label: str  # includes the unit
    bars: list[Bar]
    min_axis_end: float = 0.0  # lets several charts share a scale

    @property
    def colors_by_kind(self) -> dict[str, list[str]]:
        """Return the kinds of segment that the chart uses, in the order of its legend, with the colors of each."""
        used = {segment.kind for bar in self.bars for segment in bar.segments}
        scheme_colors = list(dict.fromkeys(bar.color for bar in self.bars))
        return {kind: [color] if color else scheme_colors for kind, (color, _) in FILLS.items() if kind in used}

    @property
    def markers(self) -> dict[str, str]:
        """Return the legend's label for each optional field of `Bar` that some bar has."""
        labels = {"bound": BOUND_LABEL, "spread": "total, range"}
        return {name: labels[name] for name in labels if any(getattr(bar, name) is not None for bar in self.bars)}

    @property
    def ticks(self) -> list[float]:
        ends = [segment.start + segment.length for bar in self.bars for segment in bar.segments]
        ends += [max(bar.spread) for bar in self.bars if bar.spread]
        ends += [bar.bound for bar in self.bars if bar.bound]
        return compute_ticks(max([self.min_axis_end, *ends]))


class Line(NamedTuple):
    name: str
    points: Sequence[tuple[float, float]]
    line_style: LineStyle


class LineChart(NamedTuple):
    """A chart of lines, whose y axis starts at zero."""

    title: str
    x_label: str
    y_label: str
    lines: list[Line]
    x_ticks: Sequence[float]

    @property
    def y_ticks(self) -> list[float]:
        return compute_ticks(max(y for line in self.lines for _, y in line.points))


Chart = BarChart | LineChart


def compute_ticks(maximum: float) -> list[float]:
    """Return up to six round numbers, from zero to at least `maximum`."""
    end = maximum * (1 - TICK_TOLERANCE) or 1.0
    scale = 10.0 ** floor(log10(end / MAX_TICK_INTERVALS))
    step = next(factor * scale for factor in TICK_STEP_FACTORS if factor * scale * MAX_TICK_INTERVALS >= end)
    return [round(step * index, 12) for index in range(ceil(end / step) + 1)]  # rounded, so that 3 * 0.2 is 0.6
