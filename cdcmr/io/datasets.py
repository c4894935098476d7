"""Data sets: look up files in the manifests above them, and check them against their entries.

A data set is a directory with a manifest: the output of a job, of `distribute` or of `collect`. Its files are those
that the manifest lists.
"""

import codecs
import glob
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_64

from cdcmr.errors import InputError
from cdcmr.io.manifest import (
    COMPLETE_BACKUP,
    COPYING_FILE,
    PARTIAL_BACKUP,
    SPLIT_NAME,
    STAGING_PREFIX,
    SUCCESS_FILE,
    Manifest,
    Part,
    get_manifest_path,
    read_manifest,
)
from cdcmr.io.streams import PACKED_TYPES, detect_file_type, is_utf8, read_head, translate_read_errors
from cdcmr.io.versions import compute_digest
from cdcmr.utils.units import format_count

_BLOCK_BYTES = 1 << 20
_ALWAYS_VERIFIED_BYTES = 1 << 20  # hashing this much takes less time than starting a map task

# The values of --format that would misread each --output-format. Any output can be read as lines of text, and a job may
# have formatted its own JSON or CSV as `values`.
_INCOMPATIBLE_INPUT_FORMATS = {
    "csv": ("jsonl", "pairs", "parquet"),
    "jsonl": ("csv", "pairs", "parquet"),
    "pairs": ("csv", "parquet"),
    "parquet": ("csv", "jsonl", "pairs"),
    "values": ("parquet",),
}


class _Entry(NamedTuple):
    """The entry for the file `path` in the manifest of the directory `root`."""

    path: str
    root: str
    manifest: Manifest
    name: str
    part: Part
    is_renamed: bool  # the file has the part's name plus an extension


def _iter_entries(paths: Iterable[str]) -> Iterator[_Entry]:
    """Yield the entries for each of `paths` by its name, or by its symlink's target, nearest manifest first."""
    list_manifests = cache(lambda directory: list(_iter_ancestor_manifests(directory)))
    for path in paths:
        aliases = (path, os.path.realpath(path)) if os.path.islink(path) else (path,)
        for directory, file in map(os.path.split, aliases):
            for root, manifest, prefix in list_manifests(directory):
                is_renamed = prefix + file not in manifest.parts
                name = prefix + (os.path.splitext(file)[0] if is_renamed else file)
                if part := manifest.parts.get(name):
                    yield _Entry(path, root, manifest, name, part, is_renamed)


def _find_nearest_entries(paths: Iterable[str]) -> list[_Entry]:
    """Return the nearest entry for each of `paths` that has exactly a part's name."""
    nearest: dict[str, _Entry] = {}
    for entry in _iter_entries(paths):
        if not entry.is_renamed:
            nearest.setdefault(entry.path, entry)
    return list(nearest.values())


def _iter_ancestor_manifests(directory: str) -> Iterator[tuple[str, Manifest, str]]:
    """Yield (root, manifest, prefix of the part names in `directory`) for each manifest at or above `directory`."""
    for path in dict.fromkeys([Path(os.path.realpath(directory)), Path(directory).absolute()]):
        for root in (path, *path.parents):
            if manifest := _try_read_manifest(str(root)):
                yield str(root), manifest, "" if root == path else f"{path.relative_to(root)}/"


def iter_enclosing_manifests(directory: str) -> Iterator[tuple[str, Manifest]]:
    """Yield the directory and manifest section of each data set with files below `directory`, nearest first."""
    for root, manifest, prefix in _iter_ancestor_manifests(directory):
        if parts := {name[len(prefix) :]: part for name, part in manifest.parts.items() if name.startswith(prefix)}:
            yield root, manifest._replace(parts=parts)


def find_manifest(directory: str) -> Manifest | None:
    """Return the manifest of `directory`, or else the matching section of an ancestor's, with names relative to it.

    Raise InputError if a commit or a copy is incomplete.
    """
    backups = (glob.glob(f"{STAGING_PREFIX}*/{name}", root_dir=directory) for name in (PARTIAL_BACKUP, COMPLETE_BACKUP))
    if not os.path.exists(os.path.join(directory, SUCCESS_FILE)) and any(backups):
        raise InputError(f"a job has not finished putting its parts into {directory}; wait for it, or run it again")
    if manifest := read_manifest(directory):
        return manifest
    for root, section in iter_enclosing_manifests(directory):
        read_manifest(root)  # rejects a data set that is still being copied
        return section
    return None


def find_part(path: str) -> Part | None:
    """Return the entry for `path` in the nearest manifest that lists it, or None."""
    while path and not os.path.lexists(path):  # a member of an archive has the format of the archive
        path = os.path.dirname(path)
    return next((entry.part for entry in _iter_entries([path]) if _could_be_part(path, entry.part)), None)


def find_output_format(path: str) -> str | None:
    """Return the --output-format in which a job wrote `path`, or None if no manifest records one."""
    part = find_part(path)
    return part.output_format if part else None


def is_data_set_file(path: str) -> bool:
    """Return True if `path` is a manifest or a listed part. An empty `_SUCCESS` counts as a manifest."""
    directory, name = os.path.split(os.path.realpath(path))
    if name in (SUCCESS_FILE, COPYING_FILE):
        return not os.path.getsize(path) or bool(_try_read_manifest(directory))
    return bool(find_part(path))


def is_ambiguous_text_part(path: str, head: bytes) -> bool:
    """Return True if `path` is a UTF-8 part whose first key resembles a magic number, UTF-16 or a byte-order mark."""
    has_bom = head.startswith(codecs.BOM_UTF8)
    if not (is_utf8(head) and (has_bom or b"\0" in head or detect_file_type(head)) and os.path.isfile(path)):
        return False
    # If the size differs, the part was packed after it was written, so its magic number is real.
    formats = (entry.part.output_format for entry in _iter_entries([path]) if entry.part.size == os.path.getsize(path))
    # In the other formats, a leading byte-order mark is a real one.
    return next(formats, None) in (("pairs",) if has_bom else ("pairs", "values", "csv", "jsonl"))


def find_stored_parts(manifest: Manifest, directory: str) -> dict[str, str]:
    """Map each part that is in `directory` to the name of its file, which may be compressed or have an extension."""
    stored = {name: name for name in manifest.get_present_sizes(directory)}
    for name, file in iter_renamed_part_candidates(manifest, directory, stored):
        if name not in stored and is_copy_of_part(manifest, directory, file):
            stored[name] = file
    return stored


def iter_renamed_part_candidates(
    manifest: Manifest, directory: str, present: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield (part name, file name) for each file named like a part that is not `present`, plus an extension.

    A file that is itself a part never substitutes for another, as `syslog.1` might for `syslog`.
    """
    missing = manifest.parts.keys() - present
    for subdirectory in sorted({os.path.dirname(name) for name in missing}):
        for file in sorted(glob.glob(os.path.join(glob.escape(subdirectory), "*.*"), root_dir=directory)):
            if (name := os.path.splitext(file)[0]) in missing and file not in manifest.parts:
                yield name, file


def is_copy_of_part(manifest: Manifest, directory: str, file: str) -> bool:
    """Return True if `file` has a part's name plus an extension, and that part's contents, as after `gzip --keep`."""
    part = manifest.parts.get(os.path.splitext(file)[0])
    return bool(part and _has_part_digest(os.path.join(directory, file), part))


def require_parts(manifest: Manifest, directory: str, present: Collection[str]) -> None:
    """Raise InputError if a part is not in `present`. The message names a file that only resembles that part."""
    name, file = next(iter_renamed_part_candidates(manifest, directory, present), ("", ""))
    note = f"{file} is here, but does not have the bytes of {name}" if file else ""
    if not note and (pattern := manifest.infer_directory_pattern(directory)):
        note = f"--input '{os.path.relpath(pattern)}' reads the directories of all nodes"
    manifest.require_parts(present, directory, note)


def require_complete_data_sets(paths: Iterable[str]) -> None:
    """Raise InputError if `paths` are all of a data set's parts in a directory, and other parts are missing.

    The shell expands `part-*` to such a list. Files from directories with equal manifests complement each other.
    """
    data_sets: dict[str, tuple[Manifest, set[str]]] = {}  # by root, with the names of the parts in `paths`
    for entry in _find_nearest_entries(paths):
        data_sets.setdefault(entry.root, (entry.manifest, set()))[1].add(entry.name)
    for root, (manifest, names) in data_sets.items():
        other_names = manifest.parts.keys() - names
        if other_names and not any(os.path.isfile(os.path.join(root, name)) for name in other_names):
            listed_names = {name for other, names in data_sets.values() if other == manifest for name in names}
            require_parts(manifest, os.path.relpath(root), {*listed_names, *find_stored_parts(manifest, root)})


def find_corrupt_parts(paths: Iterable[str], trust_timestamps: bool = True) -> dict[str, str]:
    """Return an error message for each file whose size or digest differs from its entry in the nearest manifest.

    With `trust_timestamps`, a large part is not read unless its ctime is later than the manifest's mtime.
    """
    errors = {}
    for path, root, _, _, part, _ in _find_nearest_entries(paths):
        with suppress(OSError):  # opening the file reports that
            status = os.stat(path)
            if status.st_size != part.size:
                is_intact = _has_part_digest(path, part)  # it may have been compressed under the same name
            else:
                is_trusted = trust_timestamps and part.size > _ALWAYS_VERIFIED_BYTES
                is_trusted = is_trusted and status.st_ctime_ns <= os.stat(get_manifest_path(root)).st_mtime_ns
                is_intact = is_trusted or compute_digest(path, 0, part.size) == part.digest
            if not is_intact:
                errors[path] = part.describe_mismatch(path)
    return errors


def check_no_duplicate_replicas(paths: Collection[str]) -> None:
    """Raise InputError if two of `paths` are replicas of one part, in two nodes' directories of one data set.

    Separate runs can have equal parts, and even equal manifests, so the directories' names decide.
    """
    first_seen: dict[tuple[str, str, str], tuple[str, str]] = {}  # a part's data set directory and path
    has_several_directories = len(set(map(os.path.dirname, paths))) > 1
    for path, root, manifest, name, part, _ in _iter_entries(paths if has_several_directories else ()):
        if (pattern := manifest.infer_directory_pattern(root)) and _could_be_part(path, part):
            other_root, other = first_seen.setdefault((pattern, name, part.digest), (root, path))
            if other_root != root and other != path:
                raise InputError(
                    f"{other} and {path} are replicas of one part, which would be read twice; to read each part "
                    f"once, give --input '{pattern if os.path.isabs(path) else os.path.relpath(pattern)}' alone"
                )


def check_input_format(path: str, output_format: str | None, input_format: str | None, has_header_option: bool) -> None:
    """Raise InputError if `path`, which was written in `output_format`, would be misread as `input_format`."""
    if (output_format, input_format) == ("pairs", "csv") and has_header_option:
        return  # pairs are tab-separated, and --header says where the header is
    if input_format in _INCOMPATIBLE_INPUT_FORMATS.get(output_format or "", ()):
        correct_format = "text" if output_format == "values" else output_format
        raise InputError(
            f"{path} was written with --output-format {output_format}, as its {SUCCESS_FILE} says, "
            f"and cannot be read as {input_format}; pass --format {correct_format}"
        )


def check_split_header(path: str, has_header: bool, header_lines: int | None = None) -> None:
    """Raise InputError if `distribute` split `path` with a header setting that differs from the reader's.

    `has_header` is the reader's setting. `header_lines` is the number of lines that it finds above the rows, if known.
    """
    part = find_part(path)
    if not part or part.has_header is None:
        return
    if has_header and not part.has_header and part.header_lines is None:
        raise InputError(
            f"{path} was split without --format csv, so it has no header and would lose its first row; run "
            "`cdcmr distribute` again with --format csv --overwrite, or pass --header none if the file has none"
        )
    if has_header != part.has_header or (header_lines is not None and part.header_lines not in (None, header_lines)):
        header = f"whose header ends on line {part.header_lines}" if part.has_header else "without a header"
        raise InputError(
            f"{path} was split from a CSV file {header}, but is read differently, so rows would be lost or repeated; "
            "give `cdcmr distribute` and the job the same --header"
        )


def check_no_copied_header(name: str, path: str) -> None:
    """Raise InputError if `distribute` prepended a CSV header to `path`. Call this if it is not read as CSV."""
    is_split = SPLIT_NAME.fullmatch(name)  # avoids the manifest search for all other files
    if is_split and (part := find_part(path)) and part.header_lines:
        raise InputError(
            f"{path} was split as CSV, and each split starts with {format_count(part.header_lines, 'header line')}, "
            "which this job would read as data; "
            "pass --format csv, or run `cdcmr distribute --overwrite` with --format text"
        )


def _could_be_part(path: str, part: Part) -> bool:
    """Return True if the file `path` has the size of `part`, or is packed."""
    if not os.path.isfile(path):
        return False
    return os.path.getsize(path) == part.size or detect_file_type(read_head(path)) in PACKED_TYPES


def _has_part_digest(path: str, part: Part) -> bool:
    """Return True if `path` has the digest of `part`. Its name proves nothing: an earlier output may have left it."""
    return _could_be_part(path, part) and part.digest == _compute_unpacked_digest(path, _get_cache_key(path))


def _get_cache_key(path: str) -> tuple[int, ...]:
    """Return a cache key that changes whenever the file is changed or replaced."""
    status = os.stat(path)
    return status.st_dev, status.st_ino, status.st_size, status.st_ctime_ns


@lru_cache(maxsize=1 << 16)
def _compute_unpacked_digest(path: str, cache_key: tuple[int, ...]) -> str:
    from cdcmr.io.archives import iter_members

    digest = xxh3_64()
    with translate_read_errors(path), open(path, "rb") as file:
        for _, stream in iter_members(file, path):
            while block := stream.read(_BLOCK_BYTES):
                digest.update(block)
    return digest.hexdigest()


def _try_read_manifest(directory: str) -> Manifest | None:
    """Return the manifest of `directory`, or None. A corrupt one is ignored, since the user has not named it."""
    with suppress(OSError, InputError):
        return _read_cached_manifest(directory, _get_cache_key(get_manifest_path(directory)))
    return None


@lru_cache(maxsize=8)
def _read_cached_manifest(directory: str, cache_key: tuple[int, ...]) -> Manifest | None:
    return read_manifest(directory, allow_incomplete=True)
