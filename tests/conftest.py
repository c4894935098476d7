import os
import random

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", max_examples=50, derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")

# Open MPI's mpirun needs these to oversubscribe the cores and to run as root, as in a container.
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")


@pytest.fixture(autouse=True)
def change_to_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def allow_tiny_memory_in_run_local(monkeypatch):
    """Disable the minimum of `run_local`'s `memory`, so that a test can make a few records spill."""
    monkeypatch.setattr("cdcmr.local.check_memory", lambda memory: None)


@pytest.fixture
def texts(tmp_path):
    """Create `texts/` with three files of unequal sizes, and `p.yaml`, which places each on two of three nodes."""
    rng = random.Random(0)
    words = [f"{stem}{n}" for stem in ("word", "Word", "naïve", "語") for n in range(150)]
    (tmp_path / "texts").mkdir()
    for name, line_count in (("a.txt", 900), ("b.txt", 300), ("c.txt", 40)):
        text = "".join(" ".join(rng.choices(words, k=8)) + "\n" for _ in range(line_count))
        (tmp_path / "texts" / name).write_text(text)
    (tmp_path / "p.yaml").write_text(
        "nodes:\n"
        "  - {name: alpha, root: texts, files: [a.txt, b.txt]}\n"
        "  - {name: beta, root: texts, files: [b.txt, c.txt]}\n"
        "  - {name: gamma, root: texts, files: [c.txt, a.txt]}\n"
    )
    return tmp_path / "texts"
