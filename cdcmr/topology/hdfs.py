"""Import the output of `hdfs fsck PATH -files -blocks -locations`. Each block becomes a file."""

import re

from cdcmr.errors import InputError
from cdcmr.topology.placement import Node, Placement

# The path comes first and may say anything, so the last match of the rest is the real one.
_FILE = re.compile(r"(/.*) \d+ bytes, (?:(replicated|erasure-coded): [^,]*, )?\d+ block\(s\)")
_BLOCK = re.compile(r"(?:Under Construction Block:\s*)?(\d+)\. \S*blk_\S+.*? len=(\d+)([^\[]*)(?:\[(.*)\])?")
# An address stands alone, after a rack's path, or inside DatanodeInfoWithStorage[...]. IPv6 may have brackets.
_DATANODE = re.compile(r"(?:\w+\[|/.*/)?([\w.:%\[\]-]+:\d+)(?:,.*\])?\s*(?:\(([A-Z_ ]+)\))?")
_LIVE = (None, "LIVE", "STALE_NODE", "STALE_BLOCK_CONTENT")  # as the NameNode counts them


def parse_fsck(text: str, origin: str) -> tuple[Placement, list[str]]:
    """Return the placement, with reduce function k on node k, and warnings about blocks that were left out."""
    files: dict[str, list[str]] = {}
    sizes: dict[str, int] = {}
    warnings = []
    path, erasure_coded = None, False
    for line_number, line in enumerate(map(str.strip, re.split(r"\r\n?|\n", text)), 1):
        location = f"{origin}, line {line_number}"
        file = _FILE.match(line)
        if file and not line.endswith(" <dir>") and not line.startswith(f"{path}: CORRUPT"):
            path, erasure_coded = file[1], file[2] == "erasure-coded"
            if erasure_coded:
                warnings.append(f"{path} is erasure-coded and has no replicas; left out")
        elif (block := _BLOCK.match(line)) and not erasure_coded:
            if path is None:
                raise InputError(f"{location}: a block before any file; run fsck with -files")
            block_index, length, status, locations = block.groups()
            name = f"{path}#{block_index}"
            if name in sizes:
                raise InputError(f"{location}: block {block_index} of {path} is listed twice")
            datanodes, live_count = _parse_replicas(status, locations, location)
            if not live_count:
                warnings.append(f"{name} has no live replica; left out")
                continue
            if len(datanodes) > live_count:
                raise InputError(
                    f"{location}: {len(datanodes)} replicas of {name} are listed, but only {live_count} can be live; "
                    "run fsck with -replicaDetails, which says which are"
                )
            sizes[name] = int(length)
            for datanode in datanodes:
                files.setdefault(datanode, []).append(name)
    if not sizes:
        raise InputError(f"{origin} lists no replicated blocks; run `hdfs fsck PATH -files -blocks -locations`")
    nodes = tuple(Node(name, tuple(files[name]), (rank,)) for rank, name in enumerate(sorted(files)))
    return Placement(nodes, sizes), warnings


def _parse_replicas(status: str, datanode_list: str | None, location: str) -> tuple[list[str], int]:
    """Return a block's datanodes that are not known to be dead, and the number of them that fsck counts as live."""
    count = re.search(r"repl=(\d+)", status)
    if "MISSING" in status or (count and not int(count[1])):
        return [], 0
    if not datanode_list:
        raise InputError(f"{location}: a block without datanodes; run fsck with -locations")
    datanodes: dict[str, None] = {}
    for entry in datanode_list.split(", "):
        if not (match := _DATANODE.fullmatch(entry.strip())):
            raise InputError(f"{location}: {entry!r} is not a datanode's address and port")
        address, state = match.groups()
        if state in _LIVE:
            datanodes[address] = None
    live_count = min(len(datanodes), int(count[1])) if count else len(datanodes)
    return list(datanodes), live_count
