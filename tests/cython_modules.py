"""Import the Cython modules both as they are installed, which is usually compiled, and from their Python sources."""

import importlib
import importlib.util
import sys
from functools import cache
from pathlib import Path
from unittest import mock

import pytest

import cdcmr

# Each module follows those that it imports.
CYTHON_MODULES = (
    "cdcmr.serialization.byte_strings",
    "cdcmr.serialization.sort_keys",
    "cdcmr.serialization.keys",
    "cdcmr.serialization.reductions",
    "cdcmr.serialization.codec",
    "cdcmr.serialization.word_counter",
    "cdcmr.shuffle.kernel",
    "cdcmr.shuffle.packet_coder",
)


def get_source_path(name):
    return Path(cdcmr.__file__).parent.parent.joinpath(*name.split(".")).with_suffix(".py")


@cache
def import_uncompiled(name):
    """Return a private, uncompiled copy of the module `name`, which imports only uncompiled Cython modules."""
    importlib.import_module(name)  # so that its other dependencies stay in sys.modules
    importlib.import_module("cdcmr.utils.cython_shim")
    importlib.import_module("cdcmr.utils.gf256")
    earlier_names = CYTHON_MODULES[: CYTHON_MODULES.index(name)]
    dependencies = {earlier_name: import_uncompiled(earlier_name) for earlier_name in earlier_names}
    spec = importlib.util.spec_from_file_location(name, get_source_path(name))
    module = importlib.util.module_from_spec(spec)
    with mock.patch.dict(sys.modules, {**dependencies, name: module}):
        spec.loader.exec_module(module)
    return module


def import_both(name):
    """Return the installed module `name` and its uncompiled copy."""
    return importlib.import_module(name), import_uncompiled(name)


def parametrize_both(argument, name):
    """Return a decorator that runs a test with each of `import_both(name)` as `argument`."""
    return pytest.mark.parametrize(argument, import_both(name), ids=["installed", "uncompiled"])
