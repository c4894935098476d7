"""Read and write a placement as YAML."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import yaml

from cdcmr.topology.placement import MAX_FUNCTIONS, MAX_NODES, Node, Placement
from cdcmr.topology.yaml_reader import YamlNode, build_tree, check_distinct, read_list
from cdcmr.utils.documents import read_document

FORMAT = 1


def read_placement(path: str | os.PathLike[str]) -> Placement:
    return parse_placement(read_document(path), str(path))


def parse_placement(source: str | Mapping[str, Any], origin: str) -> Placement:
    """Return the placement that YAML text or a dict describes. `origin` names it in error messages."""
    root = build_tree(source, origin, "a placement starts with `nodes:`")
    root_fields = root.read_mapping("a placement", ("nodes", "sizes", "format"))
    if "format" in root_fields and root_fields["format"].read_integer("format") != FORMAT:
        root_fields["format"].fail(f"this cdcmr reads format {FORMAT}; upgrade it to read this file")
    entries = read_list(root_fields, "nodes")
    if not 1 <= len(entries) <= MAX_NODES:
        root.fail(f"`nodes` must list from 1 to {MAX_NODES} nodes, not {len(entries)}")
    fields = [entry.read_mapping("a node", ("name", "root", "files", "reduces")) for entry in entries]
    has_reduces = any("reduces" in entry for entry in fields)
    nodes = [_read_node(rank, node_fields, has_reduces) for rank, node_fields in enumerate(fields)]
    check_distinct([node.name for node in nodes], entries, "node name", "give each node its own")
    spellings: dict[str, str] = {}
    for node, tree in zip(nodes, entries, strict=True):
        for name in node.files:
            if (other_name := spellings.setdefault(os.path.normpath(name), name)) != name:
                tree.fail(f"{other_name!r} and {name!r} are the same file; spell it one way")

    if not any(node.files for node in nodes):
        root.fail("no node holds a file; add `files: [a.txt]` to one")
    reduced = {function_index for node in nodes for function_index in node.reduces}
    first_unreduced = min(set(range(len(reduced) + 1)) - reduced)
    if first_unreduced <= max(reduced, default=0):
        tree = next(entry["reduces"] for entry in fields if "reduces" in entry)
        tree.fail(f"nobody reduces function {first_unreduced}; functions count from 0, so add it to a node's `reduces`")
    placement = Placement(tuple(nodes))
    if "sizes" in root_fields:
        return replace(placement, sizes=_read_sizes(root_fields["sizes"], placement))
    return placement


def _read_node(rank: int, fields: dict[str, YamlNode], has_reduces: bool) -> Node:
    """Return one node. If no node of the file has a `reduces` key, node k gets reduce function k."""
    files = read_list(fields, "files")
    names = [entry.read_text("a file name") for entry in files]
    check_distinct(names, files, "file", "a node lists each of its files once")
    reduces = read_list(fields, "reduces")
    function_indices = [entry.read_integer("a function", MAX_FUNCTIONS - 1) for entry in reduces]
    check_distinct(function_indices, reduces, "function", "a node lists each of its functions once")
    return Node(
        name=fields["name"].read_text("`name`") if "name" in fields else f"node{rank}",
        files=tuple(names),
        reduces=tuple(function_indices) if has_reduces else (rank,),
        root=fields["root"].read_text("`root`") if "root" in fields else None,
    )


def _read_sizes(tree: YamlNode, placement: Placement) -> dict[str, int]:
    """Return the size of each file, after checking that exactly the files of the placement have one."""
    entries = tree.read_mapping("`sizes`")
    for name, size in entries.items():
        if name not in placement.holders:
            size.fail(f"no node holds {name!r}; remove its size")
    for name in placement.holders:
        if name not in entries:
            tree.fail(f"{name!r} has no size; give `sizes` for every file or for none")
    return {name: size.read_integer("a size in bytes") for name, size in entries.items()}


def parse_placement_dict(placement: Mapping[str, Any]) -> Placement:
    """Return the placement that a dict describes. It has the structure of the file, and gets the same checks."""
    return parse_placement(placement, "the placement")


def dump_placement(placement: Placement) -> str:
    """Return a placement as the YAML text that `parse_placement` reads."""
    nodes = []
    for node in placement.nodes:
        root = {"root": node.root} if node.root else {}
        nodes.append({"name": node.name, **root, "files": list(node.files), "reduces": list(node.reduces)})
    style: dict[str, Any] = {"sort_keys": False, "allow_unicode": True, "width": 100, "Dumper": _Dumper}
    text: str = yaml.dump({"nodes": nodes}, default_flow_style=None, **style)
    if placement.sizes:
        text += yaml.dump({"sizes": dict(placement.sizes)}, **style)
    return text


class _Dumper(yaml.SafeDumper):
    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        """Only double quotes have escapes. In single quotes, some of Unicode's line breaks are read back as spaces."""
        return super().represent_scalar(tag, value, style if value.isprintable() else '"')
