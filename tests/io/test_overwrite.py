"""Which files a command may replace in its output directory."""

import os
from pathlib import Path

import pytest
from helpers import read_directory_contents, write_data_set

from cdcmr import InputError
from cdcmr.io.output import OutputDirectory, ResolvedInputs, generate_run_id
from cdcmr.runtime.filecopy.destination import find_replaced_input, plan_changes, remove_obsolete_files


@pytest.mark.parametrize("path", ["out1/part-00001", "out1/deep/split", "link", "out1"])
def test_rank_cannot_replace_input_of_another_rank(path):
    write_data_set("out1", {"deep/split": b"a"})
    Path("out1/notes").write_text("mine")
    os.symlink("notes", "out1/part-00001")
    os.symlink("out1/part-00001", "link")
    run_id = generate_run_id()
    outputs = [OutputDirectory(f"out{rank}", run_id) for rank in range(2)]
    for output in outputs:
        output.prepare(overwrite=True)
    outputs[0].check_inputs_preserved(ResolvedInputs(["out1/notes", "."]))
    with pytest.raises(InputError, match=f"the input {path}; choose another"):
        outputs[0].check_inputs_preserved(ResolvedInputs([path]))
    for output in outputs:
        output.roll_back()


def test_replaced_input_is_detected_through_symlinks():
    write_data_set("disk", {"inner/a": b"1", "b": b"2"})
    os.symlink("inner", "disk/linked")
    os.symlink("b", "disk/to_b")
    os.symlink("disk/to_b", "link")
    inputs = ["disk/inner/a", "link"]
    assert find_replaced_input(inputs, "disk", ["a", "inner/b"]) is None
    assert [find_replaced_input(inputs, "disk", [name]) for name in ("inner/a", "linked/a")] == ["disk/inner/a"] * 2
    assert [find_replaced_input(inputs, "disk", [name]) for name in ("b", "to_b")] == ["link"] * 2
    assert find_replaced_input(["disk/b"], "disk", ["to_b"]) is None


def test_data_set_is_replaced_only_with_overwrite():
    write_data_set("disk", {"old": b"1", "elsewhere": b"2", "same": b"3"})
    Path("disk/notes").write_text("mine")
    new = write_data_set("source", {"new": b"4", "same": b"3"})
    with pytest.raises(InputError, match="holds another data set"):
        plan_changes("disk", new, new.parts, overwrite=False)

    new = write_data_set("source", {"new": b"4", "elsewhere": b"5", "same": b"3"})
    changes = plan_changes("disk", new, ["new", "same"], overwrite=True)
    assert changes.missing == ["new"]
    remove_obsolete_files("disk", new, changes.obsolete)
    assert list(read_directory_contents("disk")) == ["_SUCCESS", "notes", "same"]


def test_data_set_may_grow():
    write_data_set("disk", {"a": b"1"})
    new = write_data_set("source", {"a": b"1", "b": b"2"})
    assert plan_changes("disk", new, new.parts, overwrite=False) == (["b"], [])


def test_empty_success_file_protects_directory():
    write_data_set("disk", {"part-r-00000": b"1"})
    Path("disk/_SUCCESS").write_text("")
    new = write_data_set("source", {"a": b"1"})
    with pytest.raises(InputError, match="holds another data set"):
        plan_changes("disk", new, new.parts, overwrite=False)
