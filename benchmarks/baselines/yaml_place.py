"""Give each set of three nodes of six an equal share of the files. Usage: INPUT_DIR OUTPUT_DIR FILE_COUNT."""

import sys
from itertools import combinations, cycle
from pathlib import Path

import yaml

_, directory, file_count = sys.argv[1:]
nodes = [{"files": []} for _ in range(6)]
for index, holders in zip(range(int(file_count)), cycle(combinations(nodes, 3))):
    for node in holders:
        node["files"].append(f"w{index}")
Path(directory).mkdir()
Path(directory, "placement.yaml").write_text(yaml.dump({"nodes": nodes}, Dumper=yaml.CSafeDumper))
