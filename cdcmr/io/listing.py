"""List the input files for the paths, directories and globs that a user gives."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache
from itertools import product
from pathlib import PurePath

from cdcmr.errors import InputError
from cdcmr.io.datasets import (
    check_no_duplicate_replicas,
    find_manifest,
    find_part,
    find_stored_parts,
    is_copy_of_part,
    require_complete_data_sets,
    require_parts,
)
from cdcmr.io.manifest import SUCCESS_FILE, Manifest, is_hidden
from cdcmr.io.versions import stat_regular_file
from cdcmr.utils.documents import identify_auxiliary_output

_AMBIGUITY_REMEDY = "name it in --input to read it too, or else move it away, or start its name with _"


def list_directory(directory: str, require_complete: bool = False) -> dict[str, int]:
    """Return the size of every data file below `directory`, by its relative path.

    With `require_complete`, raise InputError if the directory has only some parts of a job's output.
    """
    if not os.path.isdir(directory):
        raise InputError(f"{directory} is not a directory")
    search = _InputSearch(None, require_complete)
    search.add(directory, [directory])
    return {os.path.relpath(path, directory): _get_file_size(path) for path in search.finish()}


def list_inputs(paths: Iterable[str], skip: str | Iterable[str] | None = None) -> dict[str, int]:
    """Return the size of every file that `paths` name, as files, directories or globs. Each is listed once.

    `skip` is one or more directories to exclude from the search: the command's own output.
    """
    paths, search = list(paths), _InputSearch(skip, require_complete=True)
    for pattern in paths:
        search.add(pattern, [pattern] if os.path.lexists(pattern) else search.expand(pattern))
    if not (found := search.finish()):
        raise InputError(f"no input files in {', '.join(paths)} (names that start with . or _ are skipped)")
    require_complete_data_sets(filter(os.path.isfile, paths))
    return {path: _get_file_size(path) for path in sorted(path.removeprefix("./") for path in found)}


def check_no_unlisted_files(directory: str, manifest: Manifest, skip: str | None) -> None:
    """Raise InputError if a data set's directory has a data file that its manifest does not list."""
    search = _InputSearch(skip, require_complete=False)
    search.collect_unlisted(directory, manifest, [directory])
    search.finish()


class _InputSearch:
    """Collects the files of several inputs. A file whose inclusion is ambiguous must be named by another input."""

    def __init__(self, skip: str | Iterable[str] | None, require_complete: bool) -> None:
        self._outputs = frozenset(map(os.path.realpath, [skip] if isinstance(skip, str) else skip or ()))
        self._require_complete = require_complete
        self._found: dict[str, str] = {}  # the first path given for each real path
        self._named: set[str] = set()  # the real paths of the inputs that are not globs
        self._unlisted: list[str] = []  # files in a data set that its manifest does not list
        self._nested_data_sets: list[tuple[str, str]] = []  # each data set found among other files, with its input
        self._resolve_directory = cache(os.path.realpath)

    def add(self, pattern: str, matches: list[str]) -> None:
        """Add the files below the paths that one input matches."""
        if matches == [pattern]:
            self._named.add(self._resolve_path(pattern))
        data_sets: list[str] = []
        paths = [path for match in matches for path in self._walk(match, self._outputs, data_sets)]
        for path in paths:
            self._found.setdefault(self._resolve_path(path), path)
        if not data_sets or data_sets == [pattern]:
            return
        prefixes = tuple(os.path.join(directory, "") for directory in data_sets)
        if any(not path.startswith(prefixes) and not find_part(path) for path in paths):
            self._nested_data_sets += [(directory, pattern) for directory in data_sets]
        elif any(_is_reachable(output, pattern) for output in self._outputs) and not find_manifest(pattern):
            raise InputError(  # a later search could not distinguish that output from its input data sets
                f"the output would lie inside the input {pattern}, among the data sets that it is made of; "
                "choose another --output"
            )

    def expand(self, pattern: str) -> list[str]:
        """Return the paths that a glob matches, except hidden ones, the output, and those that a manifest omits."""
        if not (matches := sorted(glob.glob(pattern, recursive=True))):
            raise InputError(f"the input {pattern} does not exist")
        # A wildcard never matches a hidden name, but a hidden directory that the pattern names explicitly is searched.
        hidden_count = sum(map(is_hidden, os.path.dirname(pattern).split(os.sep)))
        outputs = tuple(directory + os.sep for directory in self._outputs)
        matches = [path for path in matches if sum(map(is_hidden, path.split(os.sep))) == hidden_count]
        matches = [path for path in matches if not (self._resolve_path(path) + os.sep).startswith(outputs)]

        segments = PurePath(pattern).parts
        first_wildcard = next(depth for depth, segment in enumerate(segments) if glob.has_magic(segment))
        matches_by_directory: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)  # each with its relative path
        for path in matches:
            names = PurePath(path).parts
            for depth in range(first_wildcard, len(names)):
                matches_by_directory[names[:depth]][path] = os.sep.join(names[depth:])
        unlisted = set()
        for names, found in matches_by_directory.items():
            if manifest := find_manifest(directory := str(PurePath(*names))):
                listed = _get_listed_paths(manifest, directory, segments)
                if not listed.isdisjoint(found.values()):  # a glob that matches no part is meant for the other files
                    others = [path for path, name in found.items() if name not in listed]
                    unlisted.update(others)
                    self.collect_unlisted(directory, manifest, others)
        return [path for path in matches if path not in unlisted]

    def collect_unlisted(self, directory: str, manifest: Manifest, roots: Iterable[str]) -> None:
        """Record the files at or below `roots` that `manifest`, which describes `directory`, does not list."""
        for path in (path for root in roots for path in self._walk(root, self._outputs, None)):
            name = os.path.relpath(path, directory)
            if name not in manifest.parts and not is_copy_of_part(manifest, directory, name):
                self._unlisted.append(path)

    def finish(self) -> list[str]:
        """Return the files. Raise InputError if one would be skipped or read twice."""
        for path in self._unlisted:
            if os.path.realpath(path) not in self._found and not identify_auxiliary_output(path):  # such as a report
                raise InputError(f"{path} is in a data set whose {SUCCESS_FILE} does not list it; {_AMBIGUITY_REMEDY}")
        check_no_duplicate_replicas(self._found.values())
        for directory, pattern in self._nested_data_sets:
            if os.path.realpath(directory) not in self._named:
                problem = f"is an earlier output inside the input {pattern}, so its data may be counted twice"
                raise InputError(f"{directory} {problem}; {_AMBIGUITY_REMEDY}")
        return list(self._found.values())

    def _resolve_path(self, path: str) -> str:
        """Return `os.path.realpath(path)`, which would examine every ancestor again for each file of a directory."""
        directory, name = os.path.split(path)
        if name in ("", os.curdir, os.pardir) or os.path.islink(path):
            return os.path.realpath(path)
        return os.path.join(self._resolve_directory(directory), name)

    def _walk(self, path: str, excluded: frozenset[str], data_sets: list[str] | None) -> Iterator[str]:
        """Yield `path`, or each non-hidden file below it, without entering the real paths in `excluded`.

        A directory with a manifest is listed by that, and appended to `data_sets`. If that is None, manifests are
        ignored.
        """
        if not os.path.isdir(path):
            yield path
            return
        excluded |= {os.path.realpath(path)}  # prevents symlink cycles
        try:
            entries = sorted((entry for entry in os.scandir(path) if not is_hidden(entry.name)), key=os.fspath)
        except OSError as error:
            raise InputError(f"cannot list {path}: {error.strerror}") from None
        if data_sets is not None and (manifest := find_manifest(path)):
            data_sets.append(path)
            stored = find_stored_parts(manifest, path)
            if self._require_complete:
                require_parts(manifest, path, stored)
            self.collect_unlisted(path, manifest, [path])
            yield from (os.path.join(path, file) for file in sorted(stored.values()))
            return
        for entry in entries:
            if entry.is_file(follow_symlinks=False) or not os.path.isdir(entry):
                yield entry.path
            elif os.path.realpath(entry) not in excluded:
                yield from self._walk(entry.path, excluded, data_sets)


def _is_reachable(real_path: str, directory: str) -> bool:
    """Return True if a search of `directory` would enter `real_path`."""
    path, root = PurePath(real_path), os.path.realpath(directory)
    return path.is_relative_to(root) and not any(map(is_hidden, path.relative_to(root).parts))


def _get_listed_paths(manifest: Manifest, directory: str, glob_segments: Sequence[str]) -> set[str]:
    """Return a data set's files and their directories. Raise InputError if a part that matches the glob is missing."""
    stored = find_stored_parts(manifest, directory)
    suffixes = {"", *(file.removeprefix(name) for name, file in stored.items())}  # such as .gz
    prefix, unmatched = PurePath(directory).parts, set(manifest.parts)
    for name, suffix in product(manifest.parts.keys() - stored, suffixes):
        if _is_glob_match((*prefix, *(name + suffix).split("/")), glob_segments):
            unmatched.discard(name)
    require_parts(manifest, directory, unmatched)
    return {str(path) for file in map(PurePath, stored.values()) for path in (file, *file.parents)}


def _is_glob_match(names: Sequence[str], segments: Sequence[str]) -> bool:
    """Return True if the glob `segments` match the path components `names`, or a prefix of them."""
    if not segments or not names:
        return not segments
    if segments[0] == "**":
        return _is_glob_match(names, segments[1:]) or _is_glob_match(names[1:], segments)
    return fnmatchcase(names[0], segments[0]) and _is_glob_match(names[1:], segments[1:])


def _get_file_size(path: str) -> int:
    with suppress(OSError):
        return stat_regular_file(path).st_size
    raise InputError(f"the input {path} is not a regular file; a pipe or a broken link cannot be an input")
