"""The floor of `cdcmr sweep`: draw its two plots, without computing any load. Usage: INPUT_DIR OUTPUT_DIR."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

directory = Path(sys.argv[2])
directory.mkdir()
for name in ("bias-lines", "bias-boxes"):
    figure = Figure()
    figure.subplots().plot(range(10))
    for suffix in ("png", "svg", "pdf"):
        figure.savefig(directory / f"{name}.{suffix}")
