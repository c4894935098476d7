"""Read and write a network as YAML. The file refers to nodes by name, so reading it needs the placement's names."""

import os
from collections.abc import Mapping, Sequence
from math import inf
from statistics import median_low
from typing import Any, Literal

import yaml

from cdcmr.errors import InputError
from cdcmr.topology.network import Network, NodeGroup, Rates
from cdcmr.topology.yaml_reader import YamlNode, build_tree, check_distinct, read_list, suggest_name
from cdcmr.utils.documents import read_document
from cdcmr.utils.units import parse_delay, parse_rate, serialize_delay, serialize_rate

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NO_LIMIT = "unlimited"
_LINK_DEFAULTS = {"up": inf, "down": inf, "delay": 0.0}  # the keys of a node's link
MAX_NAMES_LISTED = 8  # an error lists only the first and last of more nodes than this
# Other words for the file's keys, which are spelt too differently for `suggest_name`.
_KEY_HINTS = {
    ("latency", "rtt", "ping", "lag", "round"): "use `delay`, the one-way delay of a node's own link. "
    "For a round trip of 40ms, write `delay: 10ms`",
    ("bandwidth", "rate", "speed", "throughput"): "use `up` and `down`, the rates of sending and receiving",
}


def load_network(source: str | os.PathLike[str] | Mapping[str, Any], names: Sequence[str]) -> Network:
    """Return the network of the named nodes, from a file or from a mapping with the same keys."""
    if isinstance(source, Mapping):
        return parse_network(source, "the network", names)
    return parse_network(read_document(source), str(source), names)


def parse_network(source: str | Mapping[str, Any], origin: str, names: Sequence[str]) -> Network:
    """Return the network that YAML text or a dict describes. An `InputError` names `origin` and the line."""
    root = build_tree(source, origin, "a network gives some rate, as in `up: 100mbit`")
    fields = root.read_mapping("a network", (*_LINK_DEFAULTS, "shared", "multicast", "nodes", "groups"), _get_key_hint)
    defaults, overrides = _LINK_DEFAULTS | _read_link(fields), _read_overrides(fields.get("nodes"), names)
    links = [defaults | overrides.get(rank, {}) for rank in range(len(names))]
    multicast, multicast_rate = _read_multicast(fields["multicast"]) if "multicast" in fields else (False, inf)
    return Network(
        names=tuple(names),
        rates=tuple(Rates(link["up"], link["down"]) for link in links),
        shared=_read_value(fields["shared"], "rate") if "shared" in fields else inf,
        groups=_read_groups(read_list(fields, "groups"), names),
        multicast=multicast,
        multicast_rate=multicast_rate,
        delays=tuple(link["delay"] for link in links),
    )


def _get_key_hint(name: str) -> str | None:
    return next((hint for words, hint in _KEY_HINTS.items() if name.lower().startswith(words)), None)


def _read_overrides(tree: YamlNode | None, names: Sequence[str]) -> dict[int, dict[str, float]]:
    """Return the values under `nodes`, by rank."""
    if tree is None or not tree.value:
        return {}
    if isinstance(tree.value, list):
        tree.fail("`nodes` must give rates by name, as in `node6: {up: 1gbit}`, with no `-`")
    entries = tree.read_mapping("`nodes`")
    keys = [tree.value[name][0] for name in entries]
    ranks = [_read_rank(key, names) for key in keys]
    check_distinct([names[rank] for rank in ranks], keys, "node", "keep one")
    fields = (entry.read_mapping("a node", list(_LINK_DEFAULTS), _get_key_hint) for entry in entries.values())
    return dict(zip(ranks, map(_read_link, fields), strict=True))


def _read_groups(entries: list[YamlNode], names: Sequence[str]) -> tuple[NodeGroup, ...]:
    groups, members = [], []
    for entry in entries:
        fields = entry.read_mapping("a group", ("nodes", *Rates._fields), _get_key_hint)
        if not (nodes := read_list(fields, "nodes")):
            entry.fail("this group has no nodes; list them, as in `nodes: [node0, node1]`")
        groups.append(NodeGroup(tuple(_read_rank(node, names) for node in nodes), Rates(**_read_link(fields))))
        members += nodes
    member_names = [names[rank] for group in groups for rank in group.nodes]
    check_distinct(member_names, members, "node", "groups may not overlap, so keep it in one")
    return tuple(groups)


def _read_rank(tree: YamlNode, names: Sequence[str]) -> int:
    """Return the rank of a node, which the file gives by its name or, failing that, by its rank."""
    if (name := tree.read_text("a node's name")) in names:
        return names.index(name)
    if (digits := name.lstrip("0") or "0") not in map(str, range(len(names))):
        entries = names if len(names) <= MAX_NAMES_LISTED else [*names[:3], "...", names[-1]]
        # A numbered name such as node9 resembles all the others, so a guess would mislead.
        suggestion = None if name[-1].isdigit() else suggest_name(name, names)
        tree.fail(f"there is no node {name!r}; " + (suggestion or f"remove it, or name one of {', '.join(entries)}"))
    return int(digits)


def _read_link(fields: Mapping[str, YamlNode]) -> dict[str, float]:
    """Return those of `up`, `down` and `delay` that `fields` has."""
    keys = filter(fields.__contains__, _LINK_DEFAULTS)
    return {key: _read_value(fields[key], "delay" if key == "delay" else "rate") for key in keys}


def _read_value(tree: YamlNode, kind: Literal["rate", "delay"]) -> float:
    if not (tree.value and isinstance(tree.value, str)):
        tree.fail(f"a {kind} is missing here; write one value, and give a node its own under `nodes`")
    try:
        if kind == "delay":
            return parse_delay(tree.value)
        return inf if tree.value == _NO_LIMIT else parse_rate(tree.value)
    except InputError as error:
        tree.fail(str(error))


def _read_multicast(tree: YamlNode) -> tuple[bool, float]:
    """Return whether multicast arrives, and its own limit."""
    text = tree.value if isinstance(tree.value, str) else ""
    if text.lower() in _BOOLEANS:
        return _BOOLEANS[text.lower()], inf
    if text != _NO_LIMIT and not text[:1].isdigit():
        tree.fail("`multicast` must be true or false, or a rate such as 6mbit")
    return True, _read_value(tree, "rate")


def dump_network(network: Network) -> str:
    """Return the text of a network's file. The median values stand at the top, and other nodes override them."""
    links = [rates._asdict() | {"delay": network.get_delay(rank)} for rank, rates in enumerate(network.rates)]
    defaults = {key: median_low(link[key] for link in links) for key in _LINK_DEFAULTS}
    multicast = serialize_rate(network.multicast_rate) if network.multicast_rate < inf else network.multicast
    shared = _format_fields({"shared": network.shared}, {"shared": inf})
    overrides = zip(network.names, links, strict=True)
    nodes = {name: _format_fields(link, defaults) for name, link in overrides if link != defaults}
    groups = [
        {"nodes": [network.names[rank] for rank in group.nodes]} | _format_fields(group.rates._asdict())
        for group in network.groups
    ]
    text: str = yaml.safe_dump(_format_fields(defaults) | {"multicast": multicast} | shared, sort_keys=False)
    for key, entries in (("nodes", nodes), ("groups", groups)):
        if entries:  # these are dumped apart, in a style that puts a node's rates on one line
            text += yaml.safe_dump({key: entries}, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return text


def _format_fields(values: Mapping[str, float], defaults: Mapping[str, float] = _LINK_DEFAULTS) -> dict[str, Any]:
    """Return the text of each rate or delay in `values` that differs from its default."""
    return {
        key: _NO_LIMIT if value == inf else (serialize_delay if key == "delay" else serialize_rate)(value)
        for key, value in values.items()
        if value != defaults[key]
    }
