"""Verifying staged parts before the commit, and reading parts back after it."""

import os
from pathlib import Path

import numpy as np
import pytest
from helpers import write_data_set

from cdcmr import InputError, Job, JobError, run_local
from cdcmr.io.input_file import InputFile
from cdcmr.io.output import OutputDirectory, generate_run_id
from cdcmr.runtime.workers.calls import write_part


def replace_file(path):
    Path("other").write_bytes(b"y" * os.path.getsize(path))
    os.rename("other", path)


def overwrite_first_byte(path):
    with open(path, "r+b") as file:
        file.write(b"y")
    os.utime(path, (0, 0))  # the clock may not have ticked


@pytest.fixture
def output():
    (directory := OutputDirectory("out", generate_run_id())).prepare(overwrite=False)
    yield directory
    directory.roll_back()


@pytest.mark.parametrize("size", [10, 3 << 20])
@pytest.mark.parametrize("corrupt", [os.remove, lambda path: os.truncate(path, 5), replace_file, overwrite_first_byte])
def test_corrupt_staged_part_is_not_committed(output, corrupt, size):
    written = *write_part(output, 0, [b"x" * size]), output.get_staged_version(0)
    os.utime(output.get_staged_path(0), (1, 1))
    output.verify_part(0, *written)  # a new mtime alone is not corruption
    corrupt(output.get_staged_path(0))
    with pytest.raises(JobError, match=r"part-00000 (is gone|was changed)"):
        output.verify_part(0, *written)


def test_part_truncated_during_write_is_not_committed(output):
    def generate_blocks():
        yield b"x" * (2 << 20)
        os.truncate(output.get_staged_path(0), 0)
        yield b"x" * (2 << 20)

    with pytest.raises(JobError, match="part-00000 was changed"):
        output.verify_part(0, *write_part(output, 0, generate_blocks()), output.get_staged_version(0))


def read_results(part):
    job = Job(map_file=lambda file: [part], reduce_function=lambda function, buffers: buffers)
    return run_local(job, {"f": "x"}, functions=1).results()


@pytest.mark.parametrize(
    "part", [np.ones(2), np.arange(11), np.full(3, 1 / 3), np.random.default_rng(0).bytes(9999)], ids=range(4)
)
def test_binary_parts_are_not_read_as_pairs(part):
    with pytest.raises(InputError, match=r"binary data.*`parts`"):
        read_results(part)


@pytest.mark.parametrize("key", [b"a", b"caf\xe9", b"a\x01b", b"\0"])
def test_block_level_text_is_read_as_pairs(key):
    assert read_results(key + b"\t1\n") == [(key.decode(errors="surrogateescape"), "1")]


@pytest.mark.parametrize(
    "key", ["PK\x03\x04", "\0a\0b\0c\0d", "\0\0", "a\0b\0c\0d\0", "\ufeffa", "Obj\x01", "\x7fELF\0"]
)
@pytest.mark.parametrize("offset", [None, 3])
def test_part_of_pairs_is_text_for_any_first_key(key, offset):
    write_data_set("out", {"part-00000": f"{key}\t1\nz\t\n".encode()}, "pairs")
    ranges = [(0, offset), (offset, None)] if offset else [(0, None)]
    files = [InputFile("part", "out/part-00000", *bounds, as_text=True) for bounds in ranges]
    assert [line for file in files for line in file.lines()] == [f"{key}\t1", "z\t"]
