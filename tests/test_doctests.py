"""Every public name has a docstring that explains it, and the docstrings' examples print what they show."""

import doctest
import importlib
import inspect
import json
import re
import shutil
from functools import cached_property
from pathlib import Path

import pytest
from helpers import run_python

import cdcmr
from cdcmr import tera
from cdcmr.local import LocalResult
from cdcmr.spec import OPTIONS

PACKAGE = Path(cdcmr.__file__).parent
RELEASED = Path(__file__).parent / "released"
MPI_STARTING_MODULE = "cdcmr.exchange"
# cdcmr constructs these for its users, so their constructors' arguments are not public.
NOT_CONSTRUCTED = ("SymmetricAnalysis", "Analysis", "InputFile", "LocalResult", "Piece", "Shuffle")


def find_modules_with_examples():
    """Find them by their text: importing every module would start MPI."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
            yield pytest.param(name, marks=[pytest.mark.mpi] if name in ("cdcmr.api", MPI_STARTING_MODULE) else [])


@pytest.fixture
def stored_reports():
    """The files that the examples of `Report` and `Comparison` open, so that those need not start ranks."""
    shutil.copy(RELEASED / "compare.json", ".")
    shutil.copytree(RELEASED / "output", "output")
    Path("run.json").write_text(json.dumps(json.loads((RELEASED / "run.json").read_text()) | {"output": "output"}))


@pytest.mark.parametrize("name", list(find_modules_with_examples()))
def test_docstring_examples(name, stored_reports):
    if name == MPI_STARTING_MODULE:  # the test process must not initialize MPI
        run_python(f"-c 'import doctest, {name} as module; assert doctest.testmod(module)[0] == 0'")
        return
    results = doctest.testmod(importlib.import_module(name))
    assert results.attempted and not results.failed


def find_public_objects():
    """Return the public classes and functions by name, with the public methods and properties of those classes."""
    objects = {name: getattr(cdcmr, name) for name in cdcmr.__all__ if name != "__version__"}
    objects |= {f"tera.{name}": getattr(tera, name) for name in tera.__all__}
    objects |= {"context": type(cdcmr.context), "LocalResult": LocalResult}
    for owner, item in list(objects.items()):
        for name, member in vars(item).items() if inspect.isclass(item) else ():
            if isinstance(member, property | cached_property):
                member = member.fget if isinstance(member, property) else member.func
            if inspect.isfunction(member) and not name.startswith("_"):
                objects[f"{owner}.{name}"] = member
    return objects


PUBLIC = find_public_objects()


def get_example_code(item):
    return "".join(example.source for example in doctest.DocTestParser().get_examples(item.__doc__ or ""))


def get_documented_names(item):
    """Return the names that the docstring's Args and Attributes sections explain."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", inspect.cleandoc(item.__doc__ or ""), re.MULTILINE)
    return set(re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE))


def get_public_arguments(name):
    item = PUBLIC[name]
    if name in NOT_CONSTRUCTED or (inspect.isclass(item) and issubclass(item, Exception)):
        return set()
    return {
        parameter
        for parameter in inspect.signature(item).parameters
        if parameter != "self" and not parameter.startswith("_")
    }


def has_example(name):
    """A method may share the example of its class, if that uses it."""
    owner, _, member = name.rpartition(".")
    return get_example_code(PUBLIC[name]) or (
        owner in PUBLIC and re.search(rf"\.{member}\b", get_example_code(PUBLIC[owner]))
    )


def test_every_public_name_has_a_docstring_and_an_example():
    assert [name for name, item in PUBLIC.items() if not item.__doc__] == []
    assert [name for name in PUBLIC if not has_example(name)] == []


def test_every_argument_is_documented():
    missing = {name: get_public_arguments(name) - get_documented_names(item) for name, item in PUBLIC.items()}
    assert {name: arguments for name, arguments in missing.items() if arguments} == {}


def test_options_are_documented_exactly_where_accepted():
    assert OPTIONS.keys() - get_documented_names(cdcmr.compare) == {"retries", "checkpoint", "trace"}
    assert OPTIONS.keys() - get_documented_names(cdcmr.Cluster.run) == {"hosts"}
    assert get_documented_names(cdcmr.run_local) == get_public_arguments("run_local")
    assert not [name for name, item in PUBLIC.items() if "{options}" in (item.__doc__ or "")]


def test_import_is_lazy_and_works_without_docstrings():
    Path("script.py").write_text(
        "import sys, cdcmr\n"
        "print('cdcmr.spec' in sys.modules)\n"
        "print(cdcmr.run.__doc__, cdcmr.compare.__doc__, cdcmr.Cluster.run.__doc__)\n"
    )
    assert run_python("-OO script.py").stdout.split() == ["False", "None", "None", "None"]
