"""The manifest in `_SUCCESS`, which lists an output's parts and their nodes, and the naming rules of data sets."""

import json
import os
import re
from collections.abc import Collection
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

from cdcmr.errors import InputError
from cdcmr.utils.documents import detect_bom
from cdcmr.utils.units import format_count

RANK_PLACEHOLDER = "{rank}"  # in a directory's path. Excluding a node does not change the other nodes' numbers
OFFSET_DIGITS = 15  # a split's name ends in its offset, zero-padded so that the names sort in file order
SPLIT_NAME = re.compile(rf"(.+)\.\d{{{OFFSET_DIGITS}}}(?:\.\w+)?")  # group 1 is the name of the file that was split
STAGING_PREFIX = ".cdcmr-"  # of the directory, inside an output directory, in which a run writes its parts
# The name of the old result's backup in the staging directory: while it is being moved there, and afterwards.
PARTIAL_BACKUP, COMPLETE_BACKUP = "old-moving", "old"
SUCCESS_FILE = "_SUCCESS"
COPYING_FILE = "_COPYING"  # the manifest's name until `distribute` or `collect` has copied all parts
FORMAT_VERSION = 1  # readers ignore the fields that they do not know, so a new optional field needs no new number
_NODE_KEYS = ("name", "host", "folder")  # the stored names of the fields of `StorageNode`
_SIGNATURE = re.compile(r'"name"\s*:\s*"cdcmr"')  # matches cdcmr's manifest, even if it is reformatted or truncated
MAX_MANIFEST_BYTES = 256 << 20
MAX_PARTS = 1_000_000  # as many as a placement has files
_MAX_STRING_LENGTH = 4096  # PATH_MAX; error messages quote a manifest's strings
_MISSING_PARTS_SHOWN = 5  # keeps the error message short


class StorageNode(NamedTuple):
    """A node that stores parts of an output."""

    name: str
    host: str
    directory: str | None  # set if the nodes have separate directories with distinct names

    def __str__(self) -> str:
        return f"{self.name} (host {self.host}{f', in {self.directory}' if self.directory else ''})"


class Part(NamedTuple):
    """One file of an output, with the names of the nodes that store it."""

    size: int
    digest: str  # XXH3, 64 bits
    nodes: tuple[str, ...]
    output_format: str | None = None  # set only if a job wrote the part and recorded its format
    # The other fields are set only for a file that `distribute` has split from a larger one.
    has_header: bool | None = None  # None for the first split of a file that was not split as CSV
    header_lines: int | None = None  # the number of lines above the rows, if the file was split as CSV
    quoting: str | None = None  # the quoting style that the split boundaries respect

    def has_same_bytes(self, other: "Part | None") -> bool:
        return other is not None and (self.size, self.digest) == (other.size, other.digest)

    def describe_mismatch(self, path: str) -> str:
        """Return the error message for a file that is listed as this part, but has another size or digest."""
        size = os.path.getsize(path)
        difference = f"has {format_count(size, 'byte')}, but was written with {self.size:,}"
        if size == self.size:
            difference = f"has changed since it was written, and does not match its digest in {SUCCESS_FILE}"
        return f"{path} {difference}; copy it again, or remove {SUCCESS_FILE} if the change is meant"


class Manifest(NamedTuple):
    """The nodes that store an output, and its parts by file name."""

    nodes: tuple[StorageNode, ...]
    parts: dict[str, Part]

    def to_json(self) -> str:
        """Return the manifest as JSON, with one line for each node and each part."""
        nodes = ",\n".join(json.dumps(dict(zip(_NODE_KEYS, node, strict=True))) for node in self.nodes)
        entries = ({"name": name, **part._asdict()}.items() for name, part in self.parts.items())
        parts = ",\n".join(json.dumps({key: value for key, value in entry if value is not None}) for entry in entries)
        return f'{{"name": "cdcmr", "format": {FORMAT_VERSION}, "nodes": [\n{nodes}\n], "parts": [\n{parts}\n]}}\n'

    def infer_directory_pattern(self, directory: str) -> str | None:
        """Return the absolute path, with {rank}, of the nodes' directories, if `directory` is named like one of them.

        Only the ends of the paths are compared, so the directories may have been moved together.

        >>> nodes = tuple(StorageNode(f"node{rank}", "host", f"runs/disk{rank}/out") for rank in range(3))
        >>> [Manifest(nodes, {}).infer_directory_pattern(path) for path in ("/may/disk2/out", "/may/collected")]
        ['/may/disk{rank}/out', None]
        """
        directories = [os.path.abspath(node.directory) for node in self.nodes if node.directory]
        if len(set(directories)) < 2:
            return None
        common = os.path.commonpath(directories)
        suffixes = [os.sep + os.path.relpath(path, common) for path in directories]
        pattern = "".join(
            first if first == second else RANK_PLACEHOLDER for first, second in zip(*suffixes[:2], strict=False)
        )
        directory = os.path.abspath(directory)
        return next(
            (directory.removesuffix(suffix) + pattern for suffix in suffixes if directory.endswith(suffix)), None
        )

    def require_parts(self, present: Collection[str], location: str, note: str = "") -> None:
        """Raise InputError unless every part is in `present`.

        The message names `location` and the nodes that store the missing parts. `note` is an additional line.
        """
        missing = [name for name in self.parts if name not in present]
        if not missing:
            return
        storage_nodes = {node.name: node for node in self.nodes}
        lines = [f"{location} lacks {len(missing)} of its {format_count(len(self.parts), 'part')}"]
        for name in missing[:_MISSING_PARTS_SHOWN]:
            locations = ", ".join(str(storage_nodes[node]) for node in self.parts[name].nodes[:_MISSING_PARTS_SHOWN])
            lines.append(f"{name} is on {locations}")
        lines += ["..." if len(missing) > _MISSING_PARTS_SHOWN else "", note]
        raise InputError(
            "\n  ".join(filter(None, lines)) + "\nRun on those nodes, or fetch them with `cdcmr collect`. "
            f"To use only what is here, remove {SUCCESS_FILE}"
        )

    def get_present_sizes(self, directory: str) -> dict[str, int]:
        """Return the size of each part that is in `directory`. Raise InputError if one differs from the manifest."""
        sizes = {
            name: os.path.getsize(path) for name in self.parts if os.path.isfile(path := os.path.join(directory, name))
        }
        for name, size in sizes.items():
            if size != self.parts[name].size:
                raise InputError(self.parts[name].describe_mismatch(os.path.join(directory, name)))
        return sizes


def is_hidden(name: str) -> bool:
    return name.startswith((".", "_"))  # Hadoop's rule: it covers _SUCCESS, _logs and _temporary


def get_manifest_path(directory: str) -> str:
    copying_path = os.path.join(directory, COPYING_FILE)
    return copying_path if os.path.exists(copying_path) else os.path.join(directory, SUCCESS_FILE)


def read_manifest(directory: str, allow_incomplete: bool = False) -> Manifest | None:
    """Return the manifest of `directory`, or None if `_SUCCESS` is missing, empty or another program's.

    Raise InputError if a copy to `directory` is in progress, unless `allow_incomplete` is set.
    """
    if (path := get_manifest_path(directory)).endswith(COPYING_FILE) and not allow_incomplete:
        raise InputError(
            f"the copying to {directory} has not finished; run `cdcmr distribute` or `cdcmr collect` again"
        )
    if not os.path.isfile(path):
        return None
    try:
        if os.path.getsize(path) > MAX_MANIFEST_BYTES:
            raise ValueError(f"it exceeds the limit of {MAX_MANIFEST_BYTES >> 20} MiB")
        with open(path, "rb") as file:
            data = file.read()
        if data.count(b'"digest"') > MAX_PARTS:  # before parsing, which takes many times the file's size
            raise ValueError(f"it exceeds the limit of {MAX_PARTS:,} parts")
        text = data.decode(detect_bom(data)[0] or "utf-8", errors="replace").removeprefix("\ufeff")
        return _parse_manifest(text, path) if _SIGNATURE.search(text) else None
    except MemoryError:
        reason = "parsing it exceeds the available memory"
    except (OSError, ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"{error!s:.200}"
    raise InputError(f"{path} is corrupt ({reason}); remove it to use the directory as it is")


def _parse_manifest(text: str, path: str) -> Manifest | None:
    document = json.loads(text)
    if document.get("name") != "cdcmr":
        return None
    if not isinstance(document["format"], int):
        raise ValueError("its format is not a whole number")
    if document["format"] != FORMAT_VERSION:
        raise InputError(f"{path} has format {document['format']!s:.20}; upgrade cdcmr to read it")
    nodes = tuple(StorageNode(*itemgetter(*_NODE_KEYS)(node)) for node in document["nodes"])
    parts = {
        part["name"]: Part(
            int(part["size"]), part["digest"], tuple(part["nodes"]), *map(part.get, Part._field_defaults)
        )
        for part in document["parts"]
    }
    if len(parts) < len(document["parts"]):
        raise ValueError("a part is listed twice")
    strings = chain(parts, (part.digest for part in parts.values()), (str(field) for node in nodes for field in node))
    if any(len(string) > _MAX_STRING_LENGTH for string in strings):
        raise ValueError(f"a name exceeds the limit of {_MAX_STRING_LENGTH:,} characters")
    unknown_nodes = {node for part in parts.values() for node in part.nodes} - {node.name for node in nodes}
    if unknown_nodes or any({"", ".", ".."} & set(name.split("/")) for name in parts):
        raise ValueError("a part is outside the directory, or on no node")
    return Manifest(nodes, parts)
