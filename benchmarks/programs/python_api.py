"""Run a job through cdcmr's Python API. Usage: INPUT_DIR OUTPUT_DIR run|step|local|results|split JOB_FILE."""

import sys
import time
from contextlib import contextmanager
from pathlib import Path

import cdcmr

data, output, mode, job = Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:]


@contextmanager
def time_step():
    """Have the benchmark take the seconds of this block, and not those of the whole process."""
    start_time = time.perf_counter()
    yield
    (output / "_seconds").write_text(str(time.perf_counter() - start_time))


def split_pairs(report):
    for path in report.parts():
        with open(path, encoding="utf-8") as lines:
            for line in lines:
                key, value = line.rstrip("\n").split("\t", 1)
                yield int(key), value


if mode == "run":
    cdcmr.run(job, input=data, output=output, nodes=2, replicas=1)
elif mode == "step":
    with cdcmr.Cluster(nodes=2) as cluster:
        cluster.run(job, input=job, output=output, replicas=1)
        with time_step():
            cluster.run(job, input=data, output=output, replicas=1, overwrite=True)
elif mode == "local":
    result = cdcmr.run_local(job, {path.name: path.read_bytes() for path in data.iterdir()})
    output.mkdir()
    (output / "part").write_bytes(b"".join(result.parts))
else:
    report = cdcmr.run(job, input=data, output=output, nodes=2, replicas=1, format="pairs")
    with time_step():
        pairs = list(report.results(key=int) if mode == "results" else split_pairs(report))
    (output / "summary").write_text(f"{len(pairs)} {sum(key * len(value) for key, value in pairs)}\n")
