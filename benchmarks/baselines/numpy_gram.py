"""XᵀX by BLAS, which uses all cores. Usage: INPUT_DIR OUTPUT_DIR."""

import sys
from pathlib import Path

import numpy as np

data, directory = map(Path, sys.argv[1:])
gram = sum(rows.T @ rows for rows in (np.load(path, mmap_mode="r") for path in sorted(data.iterdir())))
directory.mkdir()
(directory / "part").write_text("".join(f"{index}\t{row}\n" for index, row in enumerate(gram.tolist())))
