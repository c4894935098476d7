"""The packet coder on symbols that are scattered over memory, against products of contiguous rows."""

from contextlib import closing

import numpy as np
import pytest
from cython_modules import parametrize_both

from cdcmr.errors import Error
from cdcmr.shuffle.packet_coder import Action
from cdcmr.utils.files import ScratchFile
from cdcmr.utils.gf256 import PRODUCT
from cdcmr.utils.mappings import WindowedFile

pytestmark = parametrize_both("module", "cdcmr.shuffle.packet_coder")


def multiply_matrices(left, right):
    return np.bitwise_xor.reduce(PRODUCT[left[:, :, None], right[None]], axis=1)


def make_coder(module, matrix, rows, held_flags, segment_count):
    """Return a coder whose symbols are `rows`. Each has `segment_count` segments, and each segment its own slab."""
    symbols, segments, slabs = [], [], []
    for row, is_held in zip(rows, held_flags, strict=True):
        symbols.append((len(segments), is_held))
        position = 0
        for segment in np.array_split(row, segment_count):
            segments.append((position, len(slabs), 0, len(segment)))
            slabs.append(memoryview(segment).toreadonly() if is_held else memoryview(segment))
            position += len(segment)
    symbols.append((len(segments), 0))
    return module.PacketCoder([matrix.tobytes()], np.int64(symbols), np.int64(segments), slabs)


@pytest.mark.parametrize("segment_count", [1, 7])
@pytest.mark.parametrize("length", [100, 700_001])  # the longer one takes several chunks
def test_encoding_pads_short_symbols_with_zeros(module, length, segment_count):
    rng = np.random.default_rng(0)
    matrix, rows = rng.integers(0, 256, (2, 3), np.uint8), rng.integers(0, 256, (3, length), np.uint8)
    coder = make_coder(module, matrix, [rows[0], rows[1, :-20], rows[2]], [True] * 3, segment_count)
    packet = np.full(5 + 2 * (length - 3), 7, np.uint8)
    coder.run_steps(np.int64([[Action.SKIP] + [-1] * 7, [Action.ENCODE, 0, 2, 5, 3, length, 0, 3]]), packet)
    rows[1, -20:] = 0
    assert packet[:5].tolist() == [7] * 5
    assert np.array_equal(packet[5:].reshape(2, -1), multiply_matrices(matrix, rows[:, 3:]))


@pytest.mark.parametrize("segment_count", [1, 7])
@pytest.mark.parametrize("length", [100, 700_001])
@pytest.mark.parametrize("action, column_count", [(Action.SET, 3), (Action.ADD, 3), (Action.ADD, 2)])
def test_decoding_sets_or_adds_to_the_missing_symbols(module, action, column_count, length, segment_count):
    rng = np.random.default_rng(0)
    matrix, rows = rng.integers(0, 256, (2, column_count), np.uint8), rng.integers(0, 256, (3, length), np.uint8)
    packet = rng.integers(0, 256, (2, length), np.uint8)
    expected = rows.copy()
    product = multiply_matrices(matrix, np.vstack([packet, rows[1]])[:column_count])
    expected[[0, 2]] = product if action == Action.SET else product ^ rows[[0, 2]]
    expected[2, -20:] = rows[2, -20:]  # beyond the end of that symbol
    coder = make_coder(module, matrix, [rows[0], rows[1], rows[2, :-20]], [False, True, False], segment_count)
    coder.run_steps(np.int64([[action, 0, 2, 0, 0, length, 0, 3]]), packet.reshape(-1))
    assert np.array_equal(rows, expected)


@pytest.mark.parametrize(
    "step, slab_size, message",
    [
        ([Action.ENCODE, 0, 1, 1, 0, 8, 0, 1], 8, "exceeds its packet"),
        ([Action.ENCODE, 0, 1, 0, 0, 8, 0, 2], 8, "the table of symbols"),
        ([Action.ENCODE, 0, 2, 0, 0, 4, 0, 1], 8, "the matrix must have"),
        ([Action.ENCODE, 0, 1, 0, 0, 8, 0, 1], 7, "too short"),
    ],
)
def test_out_of_bounds_step_is_rejected(module, step, slab_size, message):
    symbols, segments = np.int64([[0, 1], [1, 0]]), np.int64([[0, 0, 0, 8]])
    coder = module.PacketCoder([b"\1"], symbols, segments, [memoryview(bytes(slab_size))])
    with pytest.raises(ValueError, match=message):
        coder.run_steps(np.int64([step]), np.zeros(8, np.uint8))


@pytest.mark.parametrize("action, expected", [(Action.SET, b"\1\2\3\4"), (Action.ADD, b"\x11\x12\x13\x14")])
def test_symbols_in_a_file_are_read_and_written_in_place(module, action, expected):
    with closing(WindowedFile(ScratchFile(None))) as file:
        file.scratch.append(b"-" + b"\x10" * 4 + b"abcd-")
        symbols, segments = np.int64([[0, 0], [1, 1], [2, 0]]), np.int64([[0, 0, 1, 4], [0, 0, 5, 4]])
        coder = module.PacketCoder([bytes([1, 1])], symbols, segments, [file])
        steps, packet = np.int64([[action, 0, 1, 0, 0, 4, 0, 2]]), np.uint8(list(b"abcd")) ^ np.uint8([1, 2, 3, 4])
        coder.run_steps(steps, packet)
        assert file.scratch.read(0, 10) == b"-" + expected + b"abcd-"
        file.scratch.resize(7)
        with pytest.raises(Error, match="ends before byte 9"):
            coder.run_steps(steps, packet)
