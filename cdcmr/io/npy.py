"""Read a .npy file, or a range of one, as an array. A row belongs to the range in which it starts.

The header counts as the start of the first row. So any split assigns each row to exactly one range, and the range that
starts at byte 0 has row 0.
"""

import io
import os
import sys
from collections.abc import Iterable, Iterator
from math import prod
from tokenize import TokenError
from typing import Any, NoReturn

import numpy as np
from numpy.lib.format import MAGIC_PREFIX, read_array_header_2_0, read_magic
from numpy.typing import NDArray

from cdcmr.errors import InputError, JobError
from cdcmr.io.input_file import PACKED_REASON, InputFile
from cdcmr.io.streams import Stream, UnreadableError
from cdcmr.io.versions import InputVersion
from cdcmr.utils.units import format_count

MAX_HEADER_BYTES = 1 << 22  # enough for a structured type of 100,000 fields
MAX_DIMENSIONS = 64
READ_BYTES = 1 << 24  # per read, since a decompressor copies what it returns
# For each format version: the size of the header's length field, and the header's encoding.
_VERSIONS = {(1, 0): (2, "latin-1"), (2, 0): (4, "latin-1"), (3, 0): (4, "utf-8")}


def _read_header(stream: Stream, path: str) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the shape, whether the order is Fortran's, and the dtype."""
    magic = stream.read(len(MAGIC_PREFIX))
    if magic.startswith(b"PK"):
        raise InputError(f"{path} is a zip file such as .npz, and no .npy file; save each array with np.save")
    if not MAGIC_PREFIX.startswith(magic):
        raise UnreadableError(f"{path} is not a .npy file")
    stream.seek(0)
    try:
        version = read_magic(stream)
        if version not in _VERSIONS:
            raise InputError(f"{path} has version {version[0]}.{version[1]} of the .npy format, which is unknown")
        # NumPy has no reader for version 3.0, so every version is converted to an ASCII 2.0 header.
        length_bytes, encoding = _VERSIONS[version]
        length = int.from_bytes(stream.read(length_bytes), "little")
        if length > MAX_HEADER_BYTES or len(header_bytes := stream.read(length)) < length:
            raise ValueError
        text = header_bytes.decode(encoding).encode("ascii", "backslashreplace")  # only field names need escapes
        header = io.BytesIO(len(text).to_bytes(4, "little") + text)
        shape, fortran_order, dtype = read_array_header_2_0(header, max_header_size=len(text))
        is_too_large = len(shape) > MAX_DIMENSIONS or prod(filter(None, (*shape, dtype.itemsize))) > sys.maxsize
        if is_too_large or min(shape, default=0) < 0:  # NumPy's limits hold even for an empty array
            raise ValueError
    except (ValueError, TypeError, SyntaxError, TokenError, OverflowError, RecursionError, MemoryError):
        raise UnreadableError(f"{path} is not a whole .npy file: its header is truncated or corrupt") from None
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects; save numbers, fixed-width strings or records of those")
    return shape, fortran_order, dtype


def _is_byte_swapped(dtype: np.dtype[Any]) -> bool:
    return dtype != dtype.newbyteorder("=")  # `isnative` overlooks fields that are subarrays


class NpyFile(InputFile):
    """The `InputFile` of a job that declares `NPY = True`. Its `start` is a row index."""

    def __init__(self, name: str, path: str, start: int, stop: int | None, version: InputVersion | None) -> None:
        super().__init__(name, path, version=version)
        with self._open_decompressed() as stream:
            shape, self._fortran_order, self._dtype = _read_header(stream, path)
            self._file_shape, self._header_bytes = shape, stream.tell()
            self._row_bytes = prod(shape[1:]) * self._dtype.itemsize
            self._expected_bytes = self._header_bytes + prod(shape) * self._dtype.itemsize
            if not self._compression:
                self._check_file_size(stream.seek(0, os.SEEK_END))
        self._no_rows_reason = None  # why the file is not a sequence of rows
        if not shape or self._expected_bytes == self._header_bytes:
            self._no_rows_reason = "its array is empty or has no dimensions"
        elif self._fortran_order and sum(length > 1 for length in shape) > 1:
            self._no_rows_reason = "its array is in Fortran order; save np.ascontiguousarray(array)"
        self._unsplittable_reason = PACKED_REASON if self._compression else self._no_rows_reason
        self._select_range(start, stop)

    def _select_range(self, start: int, stop: int | None) -> None:
        self._shape = self._file_shape
        if not self._unsplittable_reason:
            self.start, first_offset = self._find_row(start)
            end, end_offset = self._find_row(self._expected_bytes if stop is None else stop)
            self._shape = (end - self.start, *self._file_shape[1:])
            self.size = self._stored_bytes = end_offset - first_offset
        elif start or stop is not None:
            raise InputError(f"{self._path} cannot be read in ranges, because {self._unsplittable_reason}")

    def _find_row(self, offset: int) -> tuple[int, int]:
        """Return the index and the offset of the first row that starts at or after `offset`."""
        row = min(max(1, -((self._header_bytes - offset) // self._row_bytes)), self._file_shape[0])
        return (row, self._header_bytes + row * self._row_bytes) if offset else (0, 0)

    def array(self) -> NDArray[Any]:
        with self._open_decompressed() as stream:
            return self._read_rows(stream, self.start, self._shape)

    def arrays(self, size: int) -> Iterator[NDArray[Any]]:
        if self._no_rows_reason:
            yield self.array()
            return
        row_count, *row_shape = self._shape
        rows_per_array = max(1, int(size) // self._row_bytes)
        with self._open_decompressed() as stream:
            for row_offset in range(0, row_count, rows_per_array):
                shape = (min(rows_per_array, row_count - row_offset), *row_shape)
                yield self._read_rows(stream, self.start + row_offset, shape)

    def _read_rows(self, stream: Any, first_row: int, shape: tuple[int, ...]) -> NDArray[Any]:
        size = prod(shape) * self._dtype.itemsize
        # A compressed file's size is unknown, so its buffer grows with the data and not with the declared shape.
        data = np.empty(min(size, READ_BYTES) if self._compression else size, np.uint8)
        stream.seek(self._header_bytes + first_row * self._row_bytes)
        filled_bytes = 0
        while count := stream.readinto(data[filled_bytes : filled_bytes + READ_BYTES]):
            filled_bytes += count
            self._cursor.bytes_read += count
            if filled_bytes == len(data) < size:
                data.resize(min(size, 2 * filled_bytes), refcheck=False)
        if filled_bytes < size or stream.tell() == self._expected_bytes:  # only now is a compressed file's size known
            self._check_file_size(stream.seek(0, os.SEEK_END))
        return np.ndarray(shape, self._dtype, data, order="F" if self._fortran_order else "C")

    def _check_file_size(self, size: int) -> None:
        if size != (expected := self._expected_bytes):
            problem = "is truncated" if size < expected else "has more than its one array"
            raise UnreadableError(
                f"{self._path} {problem}: it has {format_count(size, 'byte')}, "
                f"but an array of shape {self._file_shape} and its header take {expected:,}"
            )

    def _reject_byte_access(self, *arguments: object, **keywords: object) -> NoReturn:
        raise JobError("a job that says NPY = True reads its files with file.array() or file.arrays(size)")

    blocks = sample = _iter_members = _reject_byte_access


def check_byte_order(files: Iterable[InputFile], buffers: Iterable[object]) -> None:
    """Raise JobError if one of `buffers` has inherited a non-native byte order from one of `files`."""
    arrays = (buffer.obj if isinstance(buffer, memoryview) else buffer for buffer in buffers)
    if not any(isinstance(array, np.ndarray) and _is_byte_swapped(array.dtype) for array in arrays):
        return
    for file in files:
        if isinstance(file, NpyFile) and _is_byte_swapped(file._dtype):
            raise JobError(
                f"the job mapped {file.name} to an array in that file's non-native byte order, but reduce_function "
                "gets only bytes; convert it with array.astype(array.dtype.newbyteorder('=')), "
                "or return array.tobytes() if reduce_function expects that byte order"
            )
