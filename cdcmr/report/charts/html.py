"""Render charts as HTML. Bars are CSS boxes instead of SVG, so that their text stays readable at a phone's width."""

from collections.abc import Iterable
from html import escape

from cdcmr.report.charts.model import BOUND_LABEL, FILLS, BarChart, Chart, LineChart, LineStyle

# matplotlib's hatches as layers of a CSS background, and its markers as SVG paths around a point.
_RISING, _FALLING = (f"repeating-linear-gradient({angle}deg, #000a 0 1px, #0000 1px 5px)" for angle in (135, 45))
_DOTS = "radial-gradient(#000a 0.8px, #0000 1.2px) 0 0 / 4px 4px"
_HATCH_LAYERS = {"/": [_RISING], "\\": [_FALLING], ".": [_DOTS], "x": [_RISING, _FALLING], "": []}
_MARKER_PATHS = {
    "s": "m-5-5h10v10h-10z",
    "^": "m0-6l6 10h-12z",
    "v": "m0 6l6-10h-12z",
    "o": "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0-6 0",
    "D": "m0-7l7 7l-7 7l-7-7z",
    "x": "m-4-4l8 8m0-8l-8 8",
    "+": "m-6 0h12m-6-6v12",
    "*": "m0-6l3.5 11l-9.2-7h11.4l-9.2 7z",
    "<": "m-6 0l10 6v-12z",
    ">": "m6 0l-10 6v-12z",
}
# The layout of a line chart, in SVG units, in which y grows downwards.
WIDTH, HEIGHT = 360, 260
LEFT, RIGHT, TOP, BOTTOM = 52, 348, 10, 216  # the edges of the plot; the margins hold the labels
X_PADDING = 10  # keeps the first and last markers inside the plot
X_TICK_Y, X_TITLE_Y = BOTTOM + 17, HEIGHT - 6
Y_TICK_X, Y_TITLE_X = LEFT - 18, 11
BASELINE_SHIFT = 4  # centres a label on its grid line

Point = tuple[float, float]


def render_chart(chart: Chart) -> str:
    """Return a chart as a `<figure>` element."""
    body = _render_bar_chart(chart) if isinstance(chart, BarChart) else _render_line_chart(chart)
    return f"<figure><figcaption>{escape(chart.title)}</figcaption>{body}</figure>"


def render_fill_styles() -> str:
    """Return a CSS rule for each kind of segment. Each bar sets the variable `--scheme`."""
    return "".join(
        f".{kind} {{ background: {', '.join([*_HATCH_LAYERS[hatch], color or 'var(--scheme)'])}; }}\n"
        for kind, (color, hatch) in FILLS.items()
    )


def _render_legend(entries: Iterable[tuple[str, str]]) -> str:
    """Return a legend. Each entry is the HTML of a swatch, and its label."""
    return '<p class="legend">' + "".join(f"<span>{swatch}{escape(name)}</span>" for swatch, name in entries) + "</p>"


def _render_bar_chart(chart: BarChart) -> str:
    ticks = chart.ticks

    def render_box(kind: str, title: str, start: float, length: float | None = None) -> str:
        width = "" if length is None else f";width:{length / ticks[-1]:.2%}"
        return f'<i class="{kind}" title="{title}" style="left:{start / ticks[-1]:.2%}{width}"></i>'

    rows = []
    for bar in chart.bars:
        boxes = [render_box(kind, f"{kind}: {length:.3g}", start, length) for kind, start, length in bar.segments]
        if bar.spread:
            minimum, median, maximum = bar.spread
            boxes.append(render_box("spread", f"{minimum:.3g} to {maximum:.3g}", minimum, maximum - minimum))
            boxes.append(render_box("median", f"median: {median:.3g}", median))
        if bar.bound is not None:
            boxes.append(render_box("bound", f"{BOUND_LABEL}: {bar.bound:.3g}", bar.bound))
        bar_html = f'<div class="bar" style="--scheme:{bar.color}">{"".join(boxes)}</div>'
        rows.append(f"<b>{escape(bar.label)}</b>{bar_html}<span>{escape(bar.annotation)}</span>")
    marks = "".join(f'<span style="left:{tick / ticks[-1]:.2%}">{tick:g}</span>' for tick in ticks)
    axis = f'<div class="axis">{marks}<p>{escape(chart.x_label)}</p></div>'
    entries = [(_render_swatch(kind, colors), kind) for kind, colors in chart.colors_by_kind.items()]
    entries += [(f'<i class="{name}"></i>', label) for name, label in chart.markers.items()]
    return f'{_render_legend(entries)}<div class="bars">{"".join(rows)}{axis}</div>'


def _render_swatch(kind: str, colors: list[str]) -> str:
    bands = ", ".join(f"{color} 0 {number / len(colors):.0%}" for number, color in enumerate(colors, 1))
    return f'<i class="{kind}" style="--scheme:linear-gradient(90deg, {bands})"></i>'


def _render_line_chart(chart: LineChart) -> str:
    x_ticks, y_ticks = chart.x_ticks, chart.y_ticks

    def to_svg_coordinates(x: float, y: float) -> Point:
        x_fraction = (x - x_ticks[0]) / (x_ticks[-1] - x_ticks[0] or 1)
        svg_x = LEFT + X_PADDING + x_fraction * (RIGHT - LEFT - 2 * X_PADDING)
        svg_y = BOTTOM - y / y_ticks[-1] * (BOTTOM - TOP)
        return round(svg_x, 1), round(svg_y, 1)

    marks = [f'<text x="{to_svg_coordinates(x, 0)[0]}" y="{X_TICK_Y}">{x:g}</text>' for x in x_ticks]
    for tick in y_ticks:
        y = to_svg_coordinates(0, tick)[1]
        marks.append(f'<path class="grid" d="M{LEFT} {y}H{RIGHT}"/>')
        marks.append(f'<text x="{Y_TICK_X}" y="{y + BASELINE_SHIFT}">{tick:g}</text>')
    marks.append(f'<text x="{(LEFT + RIGHT) / 2}" y="{X_TITLE_Y}">{escape(chart.x_label)}</text>')
    marks.append(
        f'<text transform="translate({Y_TITLE_X} {(TOP + BOTTOM) / 2}) rotate(-90)">{escape(chart.y_label)}</text>'
    )
    for line in chart.lines:
        points = [to_svg_coordinates(*point) for point in line.points]
        marks.append(_render_line(line.line_style, points, points))
    legend = _render_legend(
        (f'<svg viewBox="0 0 44 16">{_render_line(line.line_style, [(0, 8), (44, 8)], [(22, 8)])}</svg>', line.name)
        for line in chart.lines
    )
    label = escape(chart.title)
    return f'{legend}<svg role="img" aria-label="{label}" viewBox="0 0 {WIDTH} {HEIGHT}">{"".join(marks)}</svg>'


def _render_line(line_style: LineStyle, points: list[Point], marker_points: list[Point]) -> str:
    """Return the SVG of a line through `points`, with a marker at each of `marker_points`."""
    path = "" if line_style.dashes is None else "M" + "L".join(f"{x} {y}" for x, y in points)
    dashes = " ".join(map(str, line_style.dashes or ())) or "none"
    markers = "".join(f"M{x} {y}{_MARKER_PATHS[line_style.marker]}" for x, y in marker_points if line_style.marker)
    return f'<g stroke="{line_style.color}"><path d="{path}" stroke-dasharray="{dashes}"/><path d="{markers}"/></g>'
