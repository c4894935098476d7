"""Reading a file while another program modifies it."""

import os
from pathlib import Path

import pytest

from cdcmr.io.input_file import InputFile
from cdcmr.io.streams import UnreadableError
from cdcmr.io.versions import InputVersion, ReadLog


def write_at(mode, offset=0):
    with open("in", mode) as file:
        file.seek(offset)
        file.write(b"new\n")


def replace_file():
    Path("new").write_text("new\n" * 4)
    os.utime("new", (0, 0))
    os.rename("new", "in")


@pytest.fixture
def file():
    Path("in").write_text("old\n" * 4)
    os.utime("in", (0, 0))
    return InputFile("in", "in", version=InputVersion.from_path("in"))


@pytest.mark.parametrize("read", [InputFile.lines, lambda file: file.blocks(4)])
@pytest.mark.parametrize("change", [lambda: write_at("r+b", 8), lambda: os.truncate("in", 4)])
def test_modified_file_is_rejected(file, read, change):
    next(records := read(file))
    change()
    with pytest.raises(UnreadableError, match="in was changed during the run"):
        list(records)


@pytest.mark.parametrize("change", [lambda: write_at("ab"), lambda: os.utime("in")])
def test_appended_or_touched_file_is_read_at_original_size(file, change):
    first = next(blocks := file.blocks(4))
    change()
    assert [first, *blocks] == [b"old\n"] * 4
    assert list(file.lines()) == ["old"] * 4 and file.read() == b"old\n" * 4


def test_replaced_file_can_be_read_to_end_but_not_reopened(file):
    first = next(blocks := file.blocks(4))
    replace_file()
    assert [first, *blocks] == [b"old\n"] * 4
    with pytest.raises(UnreadableError, match="in was replaced during the run"):
        file.read()


@pytest.mark.parametrize("appended", [b"", b"new\n"])
@pytest.mark.parametrize("restores_mtime", [False, True])
def test_rewrite_in_middle_of_file_is_rejected(appended, restores_mtime):
    Path("in").write_text("old\n" * 10_000)
    os.utime("in", (0, 0))
    version = InputVersion.from_path("in")
    file = InputFile("in", "in", version=version._replace(changed_ns=version.changed_ns - 1))
    assert len(list(file.lines())) == 10_000
    with open("in", "ab") as stream:
        stream.write(appended)
    assert file._read_log.finish().saw_write
    write_at("r+b", 20_000)
    if restores_mtime:
        os.utime("in", (0, 0))
    with pytest.raises(UnreadableError, match="in was changed during the run"):
        file._read_log.finish()


def test_version_is_prefix_only_of_the_same_file(file):
    version = InputVersion.from_path("in")
    write_at("ab")
    Path("copy").write_bytes(Path("in").read_bytes())
    with open("in", "rb") as grown, open("copy", "rb") as copy:
        assert version.is_prefix_of(grown.fileno()) and not version.is_prefix_of(copy.fileno())


def test_new_link_and_mode_are_not_modifications(file):
    os.link("in", "backup")
    os.chmod("in", 0o400)
    assert list(file.lines()) == ["old"] * 4


def open_records(start=0, stop=None):
    Path("in").write_bytes(b"old\n" * 10_000)
    os.utime("in", (0, 0))
    return InputFile("in", "in", start, stop, record_bytes=4, version=InputVersion.from_path("in"))


def test_large_blocks_and_sparse_samples_read_only_their_own_bytes():
    file = open_records(400, 20_400)
    assert list(map(len, file.blocks(12_000))) == [12_000, 8000]
    assert file.sample(2) == (b"old\n" * 2, 5000)
    ranges = sorted(read_range[:2] for read_range in file._read_log.finish().ranges)
    assert ranges == [(400, 20_400), (5400, 5404), (15_400, 15_404)]


def test_large_blocks_ignore_an_append_and_detect_a_rewrite():
    file = open_records()
    first = next(blocks := file.blocks(30_000))
    write_at("ab")
    assert first + b"".join(blocks) == b"old\n" * 10_000
    write_at("r+b", 20_000)
    with pytest.raises(UnreadableError, match="in was changed during the run"):
        file._read_log.finish()


def test_plain_text_with_version_is_opened_once(monkeypatch):
    Path("small").write_text("one\ntwo\n")
    version, opened_paths = InputVersion.from_path("small"), []
    open_file = ReadLog.open_file
    monkeypatch.setattr(
        ReadLog, "open_file", lambda log, *flags: opened_paths.append(log._path) or open_file(log, *flags)
    )
    assert list(InputFile("small", "small", as_text=True, version=version).lines()) == ["one", "two"]
    assert opened_paths == ["small"]
