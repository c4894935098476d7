"""Line and box plots of a sweep. Lengths are in inches."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import ceil
from statistics import fmean, pstdev
from typing import Any, NamedTuple
from urllib.parse import quote

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cdcmr.report import group_by
from cdcmr.report.charts import PLOT_FORMATS, model, plots

SampleRow = dict[str, float]  # a line of the sweep's CSV: one placement's coordinates and loads

SINGLE_PANEL_HEIGHT, HEIGHT_PER_ROW = 2.5, 1.9
MAX_COLUMNS = 3  # of panels across a page, unless each row is one value's schemes
TITLE_WIDTH = 0.8  # of a panel's share of the page; a longer name of a scheme is wrapped
BOX_WIDTH = 0.7  # of the least distance between two boxes
MAX_LABELLED_POINTS = 6  # with no more values of x than this, each has a tick
MAX_FULL_SIZE_MARKERS, SMALL_MARKER_POINTS = 16, 3  # more markers on a line must be smaller, or they would touch
BAND_STYLE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0.8}  # the edge makes a band around a single point visible

DEFAULT_STYLES = {name: model.get_scheme_style(name) for name in ("uncoded", "joint", "osct", "fsct")}
DEFAULT_STYLES["lower_bound"] = model.THEORY_STYLES[0]


class Study(NamedTuple):
    """How the rows of a sweep are plotted."""

    x_column: str
    x_label: str
    panel_column: str | None = None  # each of its values gets separate panels
    user_schemes: Sequence[str] = ()  # the columns of the user's schemes

    @property
    def line_styles(self) -> dict[str, model.LineStyle]:
        """Return the style of each column that is plotted."""
        return DEFAULT_STYLES | model.assign_scheme_styles(self.user_schemes)


class Series(NamedTuple):
    label: str
    style: model.LineStyle
    loads: list[list[float]]  # the samples at each x


class Panel(NamedTuple):
    name: str  # the suffix of its file name; empty for a figure's only panel
    title: str
    x_values: list[float]
    series: dict[str, Series]  # by column. A box plot has one


def save_plots(
    rows: Sequence[SampleRow], study: Study, stem: str, save_panels: bool, check_path: Callable[[str], None]
) -> None:
    """Save `STEM-lines` and `STEM-boxes` in each format. If `save_panels`, save each panel as a separate file too.

    `check_path` is called before each file is written, and raises if that file must not be replaced.
    """
    lines, boxes = build_line_panels(rows, study), build_box_panels(rows, study)
    for kind, panels, draw in ("lines", lines, draw_line_panels), ("boxes", boxes, draw_box_panels):
        files = {kind: panels} | {f"{kind}-{panel.name}": [panel] for panel in panels if save_panels and panel.name}
        for name, file_panels in files.items():
            paths = [f"{stem}-{name}.{extension}" for extension in PLOT_FORMATS]
            for path in paths:
                check_path(path)
            with plots.create_figure(*paths) as figure:
                draw(figure, file_panels, study)


def build_line_panels(rows: Sequence[SampleRow], study: Study) -> list[Panel]:
    """Return a panel for each value of the study's panel column."""
    panels, axis = [], study.panel_column
    for value, panel_rows in sorted(group_by(rows, lambda row: row[axis] if axis else 0).items()):
        samples = dict(sorted(group_by(panel_rows, lambda row: row[study.x_column]).items()))
        series = {}
        for column, style in study.line_styles.items():
            loads = [[row[column] for row in group] for group in samples.values()]
            series[column] = Series(model.BOUND_LABEL if column == "lower_bound" else column, style, loads)
        title = f"{axis} = {value:g}" if axis else ""
        panels.append(Panel(title.replace(" = ", ""), title, list(samples), series))
    return panels


def build_box_panels(rows: Sequence[SampleRow], study: Study) -> list[Panel]:
    """Return a panel for each scheme in each panel of the line plot."""
    panels = []
    for name, title, x_values, all_series in build_line_panels(rows, study):
        for column, series in all_series.items():
            file_name = quote(column, safe=" ") + (name and f"-{name}")  # a scheme may be named by its path
            panels.append(Panel(file_name, f"{series.label}\n{title}", x_values, {column: series}))
    return panels


def draw_line_panels(figure: Figure, panels: Sequence[Panel], study: Study) -> None:
    """Draw each scheme's mean load against x, in a band of one standard deviation, with one legend for all panels."""
    grid = _create_axes_grid(figure, panels, study, MAX_COLUMNS)
    for axes, panel in zip(grid, panels, strict=True):
        entries = []
        for label, style, loads in panel.series.values():
            if len(loads) == 1:
                style = style._replace(marker=style.marker or "_")  # a line through one point would be invisible
            line = plots.draw_line(axes, panel.x_values, list(map(fmean, loads)), style)
            if len(loads) > MAX_FULL_SIZE_MARKERS:
                line.set(markersize=SMALL_MARKER_POINTS, markeredgewidth=0.6)
            lower = [max(fmean(samples) - pstdev(samples), 0) for samples in loads]
            upper = [fmean(samples) + pstdev(samples) for samples in loads]
            axes.fill_between(panel.x_values, lower, upper, color=style.color, **BAND_STYLE)
            entries.append((line, label))
    plots.set_y_ticks(grid[0], model.compute_ticks(max(axes.dataLim.ymax for axes in grid)))
    band = Patch(color=model.GRAY, **BAND_STYLE), "mean ± 1 s.d."
    figure.set_figheight(figure.get_figheight() + plots.add_legend(figure, [*entries, band], figure.get_figwidth()))


def draw_box_panels(figure: Figure, panels: Sequence[Panel], study: Study) -> None:
    """Draw box plots of the samples' loads at each x."""
    grid = _create_axes_grid(figure, panels, study, len(study.line_styles) if study.panel_column else MAX_COLUMNS)
    x_values = sorted({x for panel in panels for x in panel.x_values})
    width = BOX_WIDTH * min((b - a for a, b in pairwise(x_values)), default=1)
    for axes, panel in zip(grid, panels, strict=True):
        ((_, style, loads),) = panel.series.values()
        for artists in axes.boxplot(loads, positions=panel.x_values, widths=width, manage_ticks=False).values():
            for line in artists:
                line.set(color=style.color, linewidth=0.6, markersize=1.5, mec=style.color, mew=0.4)
    grid[0].set_xlim(x_values[0] - width, x_values[-1] + width)
    plots.set_y_ticks(grid[0], model.compute_ticks(max(axes.dataLim.ymax for axes in grid)))


def _create_axes_grid(figure: Figure, panels: Sequence[Panel], study: Study, max_columns: int) -> list[Axes]:
    """Size the figure for a column if it has one panel, and else for a page. Return each panel's labelled axes."""
    column_count = min(len(panels), max_columns)
    row_count = ceil(len(panels) / column_count)
    height = SINGLE_PANEL_HEIGHT if row_count == 1 and column_count <= MAX_COLUMNS else HEIGHT_PER_ROW * row_count
    figure.set_size_inches(plots.COLUMN_WIDTH * min(len(panels), 2), height)
    title_width = TITLE_WIDTH * figure.get_figwidth() / column_count
    grid: list[Axes] = []
    for index, panel in enumerate(panels):
        title = "\n".join(plots.wrap_text(line, title_width, plots.FONT_POINTS) for line in panel.title.splitlines())
        first, starts_row = grid[0] if grid else None, index % column_count == 0
        axes = figure.add_subplot(row_count, column_count, index + 1, sharex=first, sharey=first)
        axes.set(title=title, xlabel=study.x_label, ylabel=model.LOAD_LABEL * starts_row)
        axes.tick_params(labelleft=starts_row)
        axes.grid()
        grid.append(axes)
    x_values = sorted({x for panel in panels for x in panel.x_values})
    if len(x_values) <= MAX_LABELLED_POINTS:
        grid[0].set_xticks(x_values)
    elif all(float(x).is_integer() for x in x_values):
        grid[0].locator_params(axis="x", integer=True)
    return grid
