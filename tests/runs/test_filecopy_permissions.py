"""`distribute` and `collect` grant no permission that the source does not."""

import os
import stat
from pathlib import Path

import pytest
from helpers import run_cdcmr

from cdcmr.runtime.filecopy.permissions import (
    create_temporary_file,
    intersect_modes,
    read_modes,
    restrict_existing_copies,
)


@pytest.fixture(autouse=True)
def default_umask():
    previous = os.umask(0o022)
    yield
    os.umask(previous)


def write_file(path, mode):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"{path}\n")
    os.chmod(path, mode)


def list_modes(root):
    return {str(path.relative_to(root)): stat.S_IMODE(path.stat().st_mode) for path in [root, *root.rglob("*")]}


@pytest.mark.mpi
@pytest.mark.slow
def test_copies_keep_the_modes_of_files_and_directories():
    for name, mode in {"secret": 0o600, "group": 0o640, "frozen": 0o444, "wide": 0o666, "private/a": 0o644}.items():
        write_file(f"logs/{name}", mode)
    os.chmod("logs/private", 0o700)
    os.chmod("logs", 0o751)
    run_cdcmr("distribute --input logs --output disk{rank} --nodes 2 --replicas 2")
    run_cdcmr("collect --input disk{rank} --nodes 2 --output all")
    expected = {".": 0o751, "private": 0o700, "private/a": 0o600, "_SUCCESS": 0o600}
    expected |= {"secret": 0o600, "group": 0o640, "frozen": 0o444, "wide": 0o644}
    assert [list_modes(Path(root)) for root in ("disk0", "disk1", "all")] == [expected] * 3


def test_a_directory_that_also_contains_the_output_restricts_no_copy():
    write_file("home/a", 0o644)
    os.chmod("home", 0o700)
    assert read_modes("home", {"a": "home/a"}, "elsewhere") == {".": 0o700, "a": 0o600}
    assert read_modes("home", {"a": "home/a"}, "home/splits") == {".": 0o777, "a": 0o644}


def test_temporary_file_intersects_the_source_and_replaced_modes():
    write_file("temporary", 0o666)
    write_file("old", 0o640)
    os.close(create_temporary_file("temporary", "old", 0o604))
    assert stat.S_IMODE(os.stat("temporary").st_mode) == 0o600


def test_an_earlier_copy_is_restricted_to_its_narrowest_source():
    write_file("disk/a", 0o644)
    restrict_existing_copies("disk", ["a", "absent"], intersect_modes([{"a": 0o640}, {"a": 0o604}]))
    assert list_modes(Path("disk"))["a"] == 0o600
