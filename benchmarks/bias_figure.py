"""Draw docs/figures/bias-lines.svg from the tables of `cdcmr sweep` without and with --uncoded-fallback.

Usage: python benchmarks/bias_figure.py sweep/bias.csv sweep-fallback/bias.csv docs/figures/bias-lines.svg
"""

import csv
import sys
from pathlib import Path

from cdcmr.report.charts.plots import create_figure
from cdcmr.report.charts.sweep import Study, build_line_panels, draw_line_panels

study, panels = Study("bias", "load bias d"), []
for title, path in zip(("the paper's formulas", "with --uncoded-fallback"), sys.argv[1:3], strict=True):
    table = csv.DictReader(Path(path).read_text().splitlines())
    rows = [{column: float(row[column]) for column in (study.x_column, *study.line_styles)} for row in table]
    panels += [panel._replace(title=title) for panel in build_line_panels(rows, study)]
with create_figure(*sys.argv[3:]) as figure:
    draw_line_panels(figure, panels, study)
