"""`Comparison`, the public result of `compare`, and its export to JSON, CSV, HTML, LaTeX and figures."""

import copy
import importlib.util
import os
from collections.abc import Sequence
from math import sqrt
from statistics import stdev
from typing import Any

from cdcmr.errors import InputError, check_choice
from cdcmr.report import PHASES
from cdcmr.report.charts import PLOT_FORMATS
from cdcmr.report.comparison.figures import build_main_charts
from cdcmr.report.comparison.latex import render_latex
from cdcmr.report.comparison.page import render_page
from cdcmr.report.comparison.summary import SPEEDUP_TIMES, VariantRow, upgrade_fields
from cdcmr.report.comparison.table import build_blocks, describe_misleading_loads, format_comparison_text, format_title
from cdcmr.report.layout import render_html
from cdcmr.report.run_view import has_waves
from cdcmr.utils.documents import format_json, write_document

PANELS = ("traffic", "time")  # the names of a figure's panels, from the left
CSV_DECIMALS = 6  # times are given to the microsecond
CONFIDENCE_LEVEL = 0.95
CODING_TIMES = ("encode", "decode")


class Comparison:
    """The runs of one job in several variants, as `cdcmr.compare` returns them.

    It prints as a table, and shows as one in a notebook. docs/report.md defines every field.

    Args:
        fields: The parsed JSON that `cdcmr compare --report` or `save` wrote, in this or any earlier version.

    Raises:
        InputError: The fields are not those of a comparison, or are in a later format.

    Example:
        >>> import json, pathlib
        >>> comparison = Comparison(json.loads(pathlib.Path("compare.json").read_text()))
        >>> print(comparison)  # doctest: +ELLIPSIS
        wordcount on 3 nodes: ...
    """

    def __init__(self, fields: dict[str, Any]) -> None:
        self._stored = fields
        self._fields = upgrade_fields(fields)

    def to_dict(self) -> dict[str, Any]:
        """Return all that `--report` writes.

        Returns:
            A copy of the fields, which the caller may change. Those of a stored comparison are as they were stored.

        Example:
            >>> import json, pathlib
            >>> comparison = Comparison(json.loads(pathlib.Path("compare.json").read_text()))
            >>> [run["name"] for run in comparison.to_dict()["runs"]]
            ['uncoded, 1 replica', 'joint']
        """
        return copy.deepcopy(self._stored)

    def save(self, path: str | os.PathLike[str], format: str | None = None, *, panel: str | None = None) -> None:
        """Write the comparison to a file.

        Args:
            path: Its suffix picks the format: .json, .csv, .html or .tex, or a figure in .svg, .pdf or .png.
            format: "json", "csv", "html" or "latex", to override the suffix.
            panel: "traffic" or "time", to draw only that panel of the figure, 3.5 inches wide.

        Raises:
            InputError: The suffix or the panel is none of these, `panel` is given for a file that is not a figure, or
                a figure is requested and matplotlib is missing.

        Example:
            >>> import json, pathlib
            >>> comparison = Comparison(json.loads(pathlib.Path("compare.json").read_text()))
            >>> comparison.save("runs.csv")
            >>> pathlib.Path("runs.csv").read_text().split(",")[:3]
            ['name', 'scheme', 'replicas']
        """
        path = os.fspath(path)
        format = format or _get_extension(path)
        if panel is not None:
            check_choice("panel", panel, PANELS)
            if format not in PLOT_FORMATS:
                raise InputError(f"cannot save a panel as {path}: only a figure has panels")
        renderers = {"csv": _format_csv, "html": render_page, "tex": render_latex, "latex": render_latex}
        if format == "json":
            write_document(path, format_json(self._stored))
        elif format in renderers:
            write_document(path, renderers[format](self._fields))
        else:
            check_plot_path(path)
            from cdcmr.report.charts.plots import create_figure, draw_charts

            charts = build_main_charts(self._fields)
            with create_figure(path) as figure:
                if panel:  # without a caption, since the paper that includes it supplies one
                    draw_charts(figure, [charts[PANELS.index(panel)]])
                else:
                    draw_charts(figure, charts, describe_misleading_loads(self._fields["runs"]).replace("\n", " "))

    def __repr__(self) -> str:
        return format_comparison_text(self._fields)

    def _repr_html_(self) -> str:
        """Return the table as HTML, which Jupyter shows in place of the text."""
        return render_html(format_title(self._fields), build_blocks(self._fields))


def get_panel_paths(plots: Sequence[str]) -> dict[str, str]:
    """Return the files that `--panels` writes beside `plots`, each with the name of its panel."""
    if not plots:
        raise InputError("--panels saves the panels of a figure, so it needs --plot FILE")
    return {f"{stem}-{panel}{suffix}": panel for stem, suffix in map(os.path.splitext, plots) for panel in PANELS}


def check_plot_path(path: str) -> None:
    """Raise `InputError` unless `path` has one of `PLOT_FORMATS` and matplotlib is installed."""
    if _get_extension(path) not in PLOT_FORMATS:
        extensions = " or ".join(f".{extension}" for extension in PLOT_FORMATS)
        raise InputError(f"cannot draw {path}: a figure's name must end in {extensions}")
    if not importlib.util.find_spec("matplotlib"):
        raise InputError(f"cannot draw {path} without matplotlib: `pip install matplotlib`")


def _get_extension(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def _format_csv(comparison: dict[str, Any]) -> str:
    """Return a CSV file with a header and a line for each variant."""
    from cdcmr.io.formats import format_csv_cell

    rows = [_build_csv_row(row, comparison) for row in comparison["runs"]]
    lines = [",".join(rows[0])]  # the names of the columns
    for row in rows:
        values = (round(value, CSV_DECIMALS) if isinstance(value, float) else value for value in row.values())
        lines.append(",".join(map(format_csv_cell, values)))
    return "".join(f"{line}\n" for line in lines)


def _build_csv_row(row: VariantRow, comparison: dict[str, Any]) -> dict[str, Any]:
    """Return one variant's values by column, in the order of the file."""
    columns = {name: row[name] for name in ("name", "scheme", "replicas", "transport", "compress")}
    columns["nodes"] = len(row["nodes"])
    columns |= {name: row[name] for name in ("load", "uncoded_load", "lower_bound")}
    columns |= {f"{name}_bytes": row["bytes"][name] for name in ("values", "broadcast", "delivered", "interface")}
    columns |= {f"{name}_seconds": row["seconds"][name] for name in (*PHASES, "total")}
    for name in SPEEDUP_TIMES:
        columns[f"{name}_seconds_min"], columns[f"{name}_seconds_max"] = row["spread"][name]
    for name in SPEEDUP_TIMES:
        columns[f"{name}_speedup"] = row["speedup"][name] if row["beyond_spread"][name] else None
    columns |= {"repeats": comparison["repeats"], "emulated": row["emulated"], "baseline": row["baseline"]}
    columns["by_mpi_broadcast_bytes"] = row["bytes"].get("by_mpi_broadcast")  # earlier releases did not count these
    columns["waves"] = len(row["waves"]) if has_waves(row) else 1
    columns |= {f"{name}_seconds": row["seconds"][name] for name in CODING_TIMES}
    columns["total_seconds_ci95"] = _compute_margin_of_error([seconds["total"] for seconds in row["repeat_seconds"]])
    columns |= {f"{name}_ratio": row["speedup"][name] for name in SPEEDUP_TIMES}  # also within the noise
    columns["uncoded_fallback"] = row.get("uncoded_fallback", False)
    # These come last, since their number depends on the repeats.
    for name in (*PHASES, "total", *CODING_TIMES):
        for repeat_number, seconds in enumerate(row["repeat_seconds"], 1):
            columns[f"{name}_seconds_{repeat_number}"] = seconds[name]
    return columns


def _compute_margin_of_error(samples: Sequence[float]) -> float | None:
    """Return half the confidence interval of the mean, by Student's t, or None for fewer than two `samples`."""
    if len(samples) < 2:
        return None
    from scipy.special import stdtrit

    return float(stdtrit(len(samples) - 1, (1 + CONFIDENCE_LEVEL) / 2)) * stdev(samples) / sqrt(len(samples))
