"""The build of the Cython modules, and their imports without it."""

import ast
from pathlib import Path

import pytest
from cython_modules import CYTHON_MODULES
from helpers import run_python

from cdcmr.runtime.failures import Failure
from cdcmr.serialization import codec


def test_setup_compiles_exactly_these_modules():
    statements = ast.parse((Path(__file__).parent.parent / "setup.py").read_text()).body
    assignments = {node.targets[0].id: node.value for node in statements if isinstance(node, ast.Assign)}
    sources = ast.literal_eval(assignments["CYTHON_SOURCES"])
    assert sources == [f"{name.replace('.', '/')}.py" for name in CYTHON_MODULES]


def test_uncompiled_modules_do_not_import_cython():
    Path("script.py").write_text(
        "import sys\n"
        f"sys.path.insert(0, {str(Path(__file__).parent)!r})\n"
        "from cython_modules import CYTHON_MODULES, import_uncompiled\n"
        "print(import_uncompiled(CYTHON_MODULES[-1]).__file__.endswith('.py'), 'Cython' in sys.modules)\n"
    )
    assert run_python("script.py").stdout.split() == ["True", "False"]


def test_traceback_of_a_job_starts_after_the_compiled_frames():
    def mapper():
        yield "key", 1 / 0

    with pytest.raises(ZeroDivisionError) as raised:
        codec.PairBuffer().collect(mapper(), 1000, 0)
    error = raised.value.with_traceback(raised.tb.tb_next)  # without the frame of this test
    text = Failure.from_exception(error).text
    assert "in mapper" in text and "codec.py" not in text
