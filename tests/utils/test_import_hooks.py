"""pyarrow imports pandas only when a job needs it, and then behaves as usual."""

import subprocess
import sys
from types import SimpleNamespace

import pytest

from cdcmr.utils.import_hooks import MAX_PATCHED_PYARROW_VERSION, defer_pandas_import

PREAMBLE = """
import importlib.machinery, sys
sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), importlib.machinery.PathFinder())
from cdcmr.utils.import_hooks import call_after_import, defer_pandas_import
call_after_import("pyarrow", defer_pandas_import)
import pyarrow as pa, pyarrow.compute as pc
table = pa.table({"a": pa.array([1, 1], "int8")}).filter(pc.field("a") > 0).group_by("a").aggregate([])
assert pc.add(table["a"], 1).type == pa.scalar(1).type == pa.int64()
assert "pandas" not in sys.modules
"""


@pytest.mark.parametrize(
    "statement",
    [
        "assert pa.scalar(float('nan'), from_pandas=True).type == pa.null()",
        "assert pa.scalar(1, pa.timestamp('ns')).as_py().nanosecond == 1",
        "assert table['a'].to_pandas().sum() == 1",
    ],
)
def test_pandas_is_imported_on_demand(statement):
    check_series = "import pandas; assert pa.array(pandas.Series([float('nan')])).null_count == 1"
    subprocess.run([sys.executable, "-c", f"{PREAMBLE}{statement}\n{check_series}"], check=True, timeout=60)


def test_untested_pyarrow_is_not_patched(monkeypatch):
    monkeypatch.delitem(sys.modules, "pandas", raising=False)
    attributes = {"__version__": f"{MAX_PATCHED_PYARROW_VERSION + 1}.0.0", "lib": SimpleNamespace(_pandas_api=object())}
    defer_pandas_import(pyarrow := SimpleNamespace(**attributes))
    assert vars(pyarrow) == attributes
