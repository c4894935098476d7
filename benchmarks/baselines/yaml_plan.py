"""The floor of `cdcmr plan`: read a placement, and compute only its uncoded load. Usage: INPUT_DIR OUTPUT_DIR."""

import json
import sys
from pathlib import Path

import yaml

data, directory = map(Path, sys.argv[1:])
files = [node["files"] for node in yaml.load((data / "placement.yaml").read_text(), yaml.CSafeLoader)["nodes"]]
load = 1 - sum(map(len, files)) / len(files) / len(set().union(*files))
directory.mkdir()
(directory / "plan.json").write_text(json.dumps({"loads": {"uncoded": load}}))
