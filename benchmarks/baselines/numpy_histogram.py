"""A histogram of raw floats in one process. Usage: INPUT_DIR OUTPUT_DIR."""

import sys
from pathlib import Path

import numpy as np

data, directory = map(Path, sys.argv[1:])
counts, edges = np.histogram(np.memmap(data / "numbers.f64", np.float64, "r"), 10)
directory.mkdir()
(directory / "part").write_text("".join(f"{low:g}\t{count}\n" for low, count in zip(edges[:-1], counts, strict=True)))
