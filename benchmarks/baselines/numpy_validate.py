"""Check the order of one file of records, and add up their CRC-32 values. Usage: INPUT_DIR OUTPUT_DIR."""

import sys
import zlib
from pathlib import Path

import numpy as np

data, directory = map(Path, sys.argv[1:])
records = np.memmap(data / "part-00000", "V100", "r")
keys = records.view("S10")[::10]
order = "sorted" if np.all(keys[:-1] <= keys[1:]) else "unsorted"
checksum = sum(sum(map(zlib.crc32, records[start : start + 8192].tolist())) for start in range(0, len(records), 8192))
directory.mkdir()
(directory / "summary").write_text(f"records\t{len(records)}\nchecksum\t{checksum:x}\norder\t{order}\n")
