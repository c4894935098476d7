"""Stream the contents of compressed files and archives. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from cdcmr.errors import InputError
from cdcmr.io.manifest import is_hidden
from cdcmr.io.streams import (
    COMPRESSION_TYPES,
    HEAD_BYTES,
    PACKED_TYPES,
    READ_ERRORS,
    Stream,
    detect_file_type,
    translate_read_errors,
)
from cdcmr.utils.zstd import zstd

MAX_NESTING_DEPTH = 6  # an archive can contain itself
MAX_TAR_METADATA_BYTES = 1 << 24  # of a long name or pax header, which tarfile reads into memory at once
MAX_MEMBER_BYTES = 1 << 50  # also bounds offsets, which must fit a `seek`
MAX_NAME_LENGTH = 4096  # PATH_MAX
_BUFFER_BYTES = 16 * HEAD_BYTES  # rewinding a stream is cheap while its start is still in the buffer
_ZIP_SYMLINK = 0xA  # the Unix file type in the top four bits of a member's `external_attr`
_ZIP_SPLIT_MARKER_BYTES = 4  # may precede the first member
_TAR_METADATA_TYPES = (b"L", b"K", b"x", b"g", b"X")  # GNU's long name and long link, and the pax headers
_OFFICE_MEMBERS = {"[Content_Types].xml", "META-INF/manifest.xml"}  # of Office Open XML and of OpenDocument

READ_ERRORS.extend([zlib.error, lzma.LZMAError, zstd.ZstdError, zipfile.BadZipFile, tarfile.TarError])


def open_decompressed(file_type: str, stream: Stream) -> Any:
    """Return a stream of the decompressed bytes. `file_type` is one of `COMPRESSION_TYPES`."""
    if file_type in ("gzip", "zstd"):
        return (gzip if file_type == "gzip" else zstd).open(stream, "rb")
    make_decompressor = lzma.LZMADecompressor if file_type == "xz" else bz2.BZ2Decompressor
    return io.BufferedReader(_MultistreamReader(stream, make_decompressor))


class _MultistreamReader(io.RawIOBase):
    """Decompresses a bzip2 or xz file of one or more streams, with only NUL bytes between and after them.

    `bz2.open` and `lzma.open` silently stop at a later stream whose start is corrupt, and at xz's stream padding.
    """

    def __init__(self, stream: Stream, make_decompressor: Callable[[], Any]) -> None:
        self._stream, self._make_decompressor = stream, make_decompressor
        self._decompressor, self._position = make_decompressor(), 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def readinto(self, buffer: Any) -> int:
        data = self._decompress(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self.seek(sys.maxsize)
        target = offset if whence == io.SEEK_SET else self._position + offset
        if target < self._position:
            self._decompressor, self._position = self._make_decompressor(), self._stream.seek(0)
        while self._decompress(min(_BUFFER_BYTES, target - self._position)):
            pass
        return self._position

    def _decompress(self, max_length: int) -> bytes:
        """Return up to `max_length` bytes, and none only at the end of the file."""
        data = b""
        while max_length > 0 and not data:
            compressed = b""
            if self._decompressor.eof:
                compressed = self._decompressor.unused_data
                while not (compressed := compressed.lstrip(b"\0")):
                    if not (compressed := self._stream.read(_BUFFER_BYTES)):
                        return b""
                self._decompressor = self._make_decompressor()
            elif self._decompressor.needs_input and not (compressed := self._stream.read(_BUFFER_BYTES)):
                raise EOFError("the compressed data is truncated")
            try:
                data = self._decompressor.decompress(compressed, max_length)
            except MemoryError:
                raise OSError("its header declares a dictionary that is too large to allocate") from None
        self._position += len(data)
        return data


def iter_members(stream: Any, archive_path: str, member_path: str = "", depth: int = 0) -> Iterator[tuple[str, Stream]]:
    """Yield (member path, stream) for each file inside `stream`. A plain file yields itself, with an empty path.

    A stream is valid until the next is requested. Rewinding it is cheap only from within its first bytes.
    `member_path` and `depth` are the state of the recursion: the path so far, and the number of layers unpacked.
    """
    path = archive_path + member_path
    with translate_read_errors(path):
        stream = io.BufferedReader(stream, _BUFFER_BYTES) if depth else stream
        file_type = detect_file_type(stream.read(HEAD_BYTES))
        stream.seek(0)
        if file_type not in PACKED_TYPES:
            yield member_path, stream
        elif depth == MAX_NESTING_DEPTH:
            raise InputError(f"{path} is packed more than {MAX_NESTING_DEPTH} times over; unpack it")
        elif file_type in COMPRESSION_TYPES:
            with open_decompressed(file_type, stream) as unpacked:
                yield from iter_members(unpacked, archive_path, member_path, depth + 1)
        else:
            members = _iter_zip_members(stream) if file_type == "zip" else _iter_tar_members(stream)
            for name, member in _open_visible_members(members, path):
                with member:
                    yield from iter_members(member, archive_path, f"{member_path}/{name}", depth + 1)


def _open_visible_members(members: Iterator[tuple[str, Any]], archive_path: str) -> Iterator[tuple[str, Stream]]:
    """Yield the normalised name and an open stream for each member that is not hidden."""
    seen_names, hidden_path = set(), None
    for path, open_member in members:
        if len(path) > MAX_NAME_LENGTH:
            raise InputError(f"{archive_path} has a member whose name exceeds {MAX_NAME_LENGTH:,} characters")
        parts = [part for part in path.split("/") if part not in ("", ".", "..")]
        if any(map(is_hidden, parts)):
            hidden_path = path
        elif (name := "/".join(parts)) in seen_names:
            raise InputError(f"{archive_path} has two versions of {name}; unpack it, or pack it again")
        else:
            seen_names.add(name)
            try:
                if (member := open_member()) is None:
                    raise InputError(f"cannot read {name} in {archive_path}: it is a link to a directory")
                member.peek(1)  # LZMA allocates its dictionary here
            except MemoryError:
                raise OSError(f"{name} declares a dictionary that is too large to allocate") from None
            except (RuntimeError, KeyError) as error:  # encryption, an unknown method, or a dangling link
                raise InputError(f"cannot read {name} in {archive_path}: {error}") from None
            yield name, member
    if hidden_path and not seen_names:
        raise InputError(
            f"{archive_path} has only hidden files, such as {hidden_path} (names that start with . or _ are skipped)"
        )


def _iter_zip_members(stream: Stream) -> Iterator[tuple[str, Any]]:
    """Yield the path of each regular file in a zip archive, and a function that opens it."""
    with zipfile.ZipFile(stream) as archive:
        if _OFFICE_MEMBERS & set(archive.namelist()):
            raise OSError("it is an Office document, not text; save it as text or CSV")
        if min((info.header_offset for info in archive.infolist()), default=0) > _ZIP_SPLIT_MARKER_BYTES:
            raise OSError("its directory omits the first members, as in concatenated zip files; give each by itself")
        for info in archive.infolist():
            _check_declared_size(max(info.header_offset, info.compress_size, info.file_size), MAX_MEMBER_BYTES)
            if not info.is_dir() and info.external_attr >> 28 != _ZIP_SYMLINK:
                yield info.filename, partial(archive.open, info)


def _check_declared_size(size: int, limit: int) -> None:
    if not 0 <= size <= limit:
        raise OSError(f"a header declares a size outside of 0 to {limit:,} bytes, so the archive is probably corrupt")


def _iter_tar_members(stream: Stream) -> Iterator[tuple[str, Any]]:
    """Yield the path of each file or hard link in a tar archive, and a function that opens it."""
    after_end_marker = False

    class StrictTarInfo(tarfile.TarInfo):
        """Rejects a corrupt or missing header, which tarfile would treat as the end of the archive."""

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> "StrictTarInfo":
            nonlocal after_end_marker
            try:
                header = super().fromtarfile(archive)
            except tarfile.HeaderError as error:
                # The type stubs of tarfile omit these two subclasses.
                is_end_marker = isinstance(error, tarfile.EOFHeaderError)  # type: ignore[attr-defined]
                is_end_of_file = isinstance(error, tarfile.EmptyHeaderError)  # type: ignore[attr-defined]
                if not is_end_marker and not (is_end_of_file and after_end_marker):
                    raise OSError(f"the tar archive is corrupt or truncated ({error})") from None
                after_end_marker = True
                raise
            except (ValueError, IndexError, OverflowError, RecursionError):  # from the numbers in extended headers
                raise OSError("the tar archive has a corrupt extended header") from None
            _check_declared_size(header.size, MAX_MEMBER_BYTES)
            after_end_marker = False
            return header

        def _proc_member(self, archive: tarfile.TarFile) -> Any:
            """tarfile's hook for subclasses, which runs before anything that the header declares is read."""
            is_metadata = self.type in _TAR_METADATA_TYPES
            _check_declared_size(self.size, MAX_TAR_METADATA_BYTES if is_metadata else MAX_MEMBER_BYTES)
            return super()._proc_member(archive)  # type: ignore[misc]

    # Reading past the end marker finds concatenated archives, and reaches the compression's checksum.
    with tarfile.open(fileobj=stream, mode="r:", tarinfo=StrictTarInfo, ignore_zeros=True) as archive:
        for info in archive:
            if info.isfile() or info.islnk():
                yield info.name, partial(archive.extractfile, info)
