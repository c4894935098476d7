"""Which names of a job file are hooks and constants, and the errors for those that are misspelled or do not fit."""

from pathlib import Path
from types import SimpleNamespace

import pytest

from cdcmr import InputError, Job, run_local

SUM_JOB = "def mapper(line): yield line, 1\ndef reducer(key, values): yield key, sum(values)\n"


def run_with_source(source):
    Path("job.py").write_text(SUM_JOB + source)
    return run_local("job.py", {"f": "x"}).results()


@pytest.mark.parametrize(
    "source, advice",
    [
        ("def mapper_final(): pass", "`mapper_final` looks like a hook"),
        ("def reducer_init(): pass", "`setup` runs before Map"),
        ("def combine(key, values): pass", "did you mean `combiner`"),
        ("def Partitioner(key, functions): pass", "did you mean `partitioner`"),
        ("def partition(key, n): pass", "did you mean `partitioner`"),
        ("def partition(key, n): pass\ndef setup(): 'a=b'.partition('=')", "did you mean `partitioner`"),
        ("def sample(file): pass", "together with `prepare`"),
        ("def cleanup(): yield 1, 1", "where a file ends"),
        ("def configure():\n    global rate; rate = 2", "`setup` runs before Map"),
        ("words = set()\ndef set_up(): words.add(1)", "did you mean `setup`"),
        ("def steps(): return [mapper, reducer]", "one step"),
        ("REDUCER = 2", "did you mean `REDUCERS`"),
        ("format = 'csv'", "did you mean `FORMAT`"),
        ("SORT_VALUES = True", "sort them in the reducer"),
    ],
)
def test_unused_hook_is_rejected(source, advice):
    with pytest.raises(InputError, match=advice):
        run_with_source(source)


@pytest.mark.parametrize(
    "source",
    [
        "from random import sample",
        "def combine(a, b): pass\ndef setup(): combine(1, 2)",
        "def combine(k, v): pass\ncombiner = combine",
        "def combine(a, b): return a + b",
        "def partition(items, pivot): pass",
        "def sample(items, count): pass",
        "def cleanup(text): return text.strip()",
        "def cleanup(): print('done')",
        "def setup_logging(): pass",
        "def steps(count): yield from range(count)",
        "def map_title(title): pass",
        "def reduce_fraction(a, b): pass",
        "def configure():\n    global rate; rate = 2\nconfigure()",
        "def combine(key, values): pass\nclass Tool:\n    def apply(self): combine(1, [])",
        "def combine(key, values): pass\ndef _apply(): combine(1, [])",
        "import atexit\nseen = []\n@atexit.register\ndef cleanup(): seen.clear()",
        "_FORMAT = '%(message)s'\nTEXTS = 'abc'\nCOLUMNS = {'a': 1}\nORDERED = True\nSORT_VALUES = False",
    ],
)
def test_helper_is_accepted(source):
    assert run_with_source(source) == [("x", "1")]


@pytest.mark.parametrize("hook", ["partitioner", "combiner"])
@pytest.mark.parametrize("other_hooks", [{"mapper": print}, {"map_file": print, "reduce_function": print}])
def test_incompatible_hook_is_named(hook, other_hooks):
    with pytest.raises(InputError, match=f"remove `{hook}`$"):
        Job(**other_hooks, **{hook: print})


@pytest.mark.parametrize(
    "source, message",
    [
        (
            "def map_files(files): pass\ndef setup(): map_files([])",
            "defines `mapper` and `map_files`; remove or rename",
        ),
        ("def reduce_table(table): pass", "no hook of another level"),
        ("def combine_function(a, b): pass\ndef setup(): combine_function(1, 2)", "for a block-level job"),
        ("FORMAT = 'tsv'", "one of text, csv"),
        ("FORMAT = '%(message)s'\ndef setup(): print(FORMAT)", "not '%\\(message\\)s'.*rename it `_FORMAT`"),
        ("ORDERED = []", "ORDERED must be True or False"),
    ],
)
def test_reserved_name_with_another_meaning_is_rejected(source, message):
    with pytest.raises(InputError, match=message):
        run_with_source(source)


def test_constants_of_another_level_are_not_read():
    assert run_with_source("KEY, COLUMNS, NPY = 'id', ['id'], 'data.npy'") == [("x", "1")]
    job = SimpleNamespace(map_file=lambda file: [file.read()], reduce_function=lambda _, buffers: buffers, FORMAT="<q")
    assert run_local(job, {"f": "x"}, functions=1).parts == [b"x"]
    job.NPY = "data.npy"
    with pytest.raises(InputError, match="NPY must be True or False"):
        run_local(job, {"f": "x"}, functions=1)
