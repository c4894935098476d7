"""`run_local`."""

from pathlib import Path

import pytest

from cdcmr import InputError, Job, context, run, run_local
from cdcmr.spec import check_memory


def test_split_exposes_job_that_skips_header():
    def make_job(header):
        return Job(
            map_file=lambda file: [bytes(len(list(file.lines())[header(file) :]))],
            reduce_function=lambda function, buffers: buffers,
            text=True,
        )

    files = {"f": "head\n" + "line\n" * 99}
    assert len(run_local(make_job(lambda file: 1), files, functions=1, split=100).parts[0]) == 95
    assert len(run_local(make_job(lambda file: file.start == 0), files, functions=1, split=100).parts[0]) == 99


def test_error_has_original_file_name():
    with pytest.raises(InputError, match=r"^a\.txt, line 1: the byte 0xff"):
        run_local("wordcount", {"a.txt": b"ab\xff"})


@pytest.mark.parametrize("files", [["file"], "file", None, {"f": None}, {"f": ["line"]}, {"f": Path("f")}, {1: "x"}])
def test_invalid_files_argument_is_rejected(files):
    with pytest.raises(InputError, match="`files` must be a dict"):
        run_local("wordcount", files)


def test_invalid_params_argument_is_rejected():
    with pytest.raises(InputError, match="`params` must be a dict"):
        run_local("wordcount", {"f": bytearray(b"x")}, params=["n=1"])


@pytest.mark.parametrize("options", [{"encoding": "utf-9"}, {"encoding": "hex"}, {"memory": "1023K"}, {"memory": 0}])
def test_invalid_option_is_rejected_as_by_run(options, monkeypatch):
    monkeypatch.setattr("cdcmr.local.check_memory", check_memory)  # conftest.py disables it
    with pytest.raises(InputError, match=next(iter(options))) as local_error:
        run_local("wordcount", {"f": "x"}, **options)
    with pytest.raises(InputError) as run_error:
        run("wordcount", input="f", output="out", **options)
    assert str(local_error.value) == str(run_error.value)


def test_sample_sees_its_file_as_on_ranks():
    job = Job(sample=lambda file: context.file, prepare=" ".join, mapper=lambda line: [(line, context.shared)])
    assert run_local(job, {"a": "x", "b": ""}).results() == [("x", "a b")]
