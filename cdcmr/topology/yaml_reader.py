"""Read a YAML document, or a dict with the same structure, through a tree of nodes.

Unlike PyYAML's Python values, the tree has line numbers, detects repeated keys, and does not turn the names `007` and
`no` into 7 and False. It is built from the parser's events, so the limits apply before memory is spent.
"""

import difflib
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import yaml

from cdcmr.errors import InputError, shorten_text
from cdcmr.utils.documents import MAX_ENTRIES

MAX_DEPTH = 8  # deeper than any of our formats
MAX_LENGTH = 1_000_000  # entries in one list or mapping, which is a placement's limit on files
_MAX_NUMBER = 2**63  # the default limit: no file size or count is larger
_MAX_MESSAGE_LENGTH = 400

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# The escape for a byte of a file name that is not UTF-8. Only the slower loader in Python accepts it.
_ESCAPED_BYTE = re.compile(r"\\u[dD][cC]")
_NULL_SPELLINGS = frozenset(("null", "Null", "NULL", "~"))

# Characters that editors and web pages insert, each with a remedy. YAML's own messages do not name them.
_HINTS = {
    "\t": "indent with spaces, not tabs",
    "\xa0": "this line or the one above has a no-break space; type a plain one",
    "```": "remove the Markdown fence",
}


@dataclass(slots=True, eq=False)
class YamlNode:
    """A scalar, a list or a mapping. Its methods raise InputError, with its location, if it has another form."""

    location: str  # such as "p.yaml, line 3", or "the placement, at nodes[0].files" in a dict
    value: Any = None  # the text as written, a list of nodes, or a dict of (key node, value node) by the key's text
    is_null: bool = False  # an unquoted `null` or `~`, or None. As an item of a list or as a key, it is still text

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self.location}: {shorten_text(problem, _MAX_MESSAGE_LENGTH)}")

    def read_mapping(
        self, description: str, allowed: Sequence[str] = (), get_hint: Callable[[str], str | None] = lambda name: None
    ) -> dict[str, "YamlNode"]:
        """Return the value nodes by key, without the nulls. If `allowed` is given, other keys are refused.

        `get_hint` may return a remedy for such a key.
        """
        keys = ", ".join(allowed)
        if not isinstance(self.value, dict):
            self.fail(f"{description} must be a mapping" + (f" with the keys {keys}" if keys else ""))
        for name, (key, _) in self.value.items():
            if allowed and name not in allowed:
                remedy = get_hint(name) or suggest_name(name, allowed) or f"{description} has the keys {keys}"
                key.fail(f"unknown key `{name}`; {remedy}")
        return {name: value for name, (_, value) in self.value.items() if not value.is_null}

    def read_text(self, description: str) -> str:
        """Return a scalar that is not empty, exactly as it was written."""
        if not isinstance(self.value, str) or not self.value or "\0" in self.value:
            self.fail(f"{description} must be plain text; put it in quotes if it has brackets or a colon")
        return self.value

    def read_integer(self, description: str, maximum: int = _MAX_NUMBER) -> int:
        text = self.value if isinstance(self.value, str) else "a list or mapping"
        if not (text.isdecimal() and len(text) <= len(str(_MAX_NUMBER)) and int(text) <= maximum):
            limit = f" to {maximum}" if maximum < _MAX_NUMBER else ""
            self.fail(f"{description} must be a whole number from 0{limit}, not {text!r}")
        return int(text)


def read_list(fields: Mapping[str, YamlNode], key: str) -> list[YamlNode]:
    """Return the nodes of the list under `key`. A missing or empty value counts as an empty list."""
    if (tree := fields.get(key)) is None or tree.value == "":
        return []
    if not isinstance(tree.value, list):
        tree.fail(f"`{key}` must be a list, as in `{key}: [...]`")
    return tree.value


def check_distinct(values: Sequence[object], trees: Sequence[YamlNode], description: str, remedy: str) -> None:
    """Raise InputError at the first value that repeats. `trees` has the node that each value came from."""
    seen = set()
    for value, tree in zip(values, trees, strict=True):
        if value in seen:
            tree.fail(f"the {description} {value!r} is listed twice; {remedy}")
        seen.add(value)


def suggest_name(name: str, known: Sequence[str]) -> str | None:
    """Return a question that suggests the known name closest to `name`, or None if none is close."""
    matches = difflib.get_close_matches(name.lower(), known, n=1)
    return f"did you mean `{matches[0]}`?" if matches else None


def build_tree(source: str | Mapping[str, Any], origin: str, empty_hint: str) -> YamlNode:
    """Return the root of YAML text or of a dict. Errors name `origin`, with `empty_hint` if it has no document."""
    events = _iter_text_events(source, origin) if isinstance(source, str) else _iter_value_events(source, origin, "")
    root = None
    for event, location in events:
        if isinstance(event, yaml.NodeEvent):
            root = _TreeBuilder(events).build_node(event, location, depth=0)
        elif isinstance(event, yaml.DocumentStartEvent) and root:
            YamlNode(location).fail("a second YAML document starts here; keep one in the file")
    if root is None:
        raise InputError(f"{origin} is empty; {empty_hint}")
    return root


def _iter_text_events(text: str, origin: str) -> Iterator[tuple[Any, str]]:
    """Yield the parser's events for `text`, each with its location."""
    try:
        events: Any = yaml.parse(text, yaml.BaseLoader if _ESCAPED_BYTE.search(text) else _Loader)
        for event in events:
            yield event, sys.intern(f"{origin}, line {event.start_mark.line + 1}")
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        context_text = "".join(text.split("\n", line + 1)[max(0, line - 1) : line + 1])
        problem = " ".join(filter(None, [error.context, error.problem]))
        problem += "".join(f"; {remedy}" for character, remedy in _HINTS.items() if character in context_text)
        raise InputError(f"{origin}, line {line + 1}: not valid YAML: {problem}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin}: not valid YAML: {error}") from None


def _iter_value_events(value: object, origin: str, path: str) -> Iterator[tuple[Any, str]]:
    """Yield the events that the parser would give for `value`, which is at `path` in a dict."""
    location = sys.intern(f"{origin}, at {path.lstrip('.') or 'its top'}")
    if isinstance(value, str | float | None) or (isinstance(value, int) and abs(value) <= _MAX_NUMBER):
        text, style = ("null", None) if value is None else (str(value), '"')
        yield yaml.ScalarEvent(None, None, (True, True), text, style=style), location
    elif isinstance(value, Mapping):
        yield yaml.MappingStartEvent(None, None, True), location
        for key, item in value.items():
            yield from _iter_value_events(key, origin, path)
            yield from _iter_value_events(item, origin, f"{path}.{key}")
        yield yaml.MappingEndEvent(), location
    elif isinstance(value, list | tuple):
        yield yaml.SequenceStartEvent(None, None, True), location
        for index, item in enumerate(value):
            yield from _iter_value_events(item, origin, path if isinstance(item, str) else f"{path}[{index}]")
        yield yaml.SequenceEndEvent(), location
    else:
        problem = f"only dicts, lists, strings and 64-bit integers are allowed, not this {type(value).__name__}"
        YamlNode(location).fail(problem)


class _TreeBuilder:
    """Builds a tree from `events`, and enforces the limits on its depth and size."""

    def __init__(self, events: Iterator[tuple[Any, str]]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[YamlNode, int]] = {}  # each node with the number of entries inside it
        self._entry_count = 0

    def build_node(self, event: Any, location: str, depth: int) -> YamlNode:
        """Return the node that starts with `event`, inside `depth` collections."""
        node, entries_before = YamlNode(location), self._entry_count
        if isinstance(event, yaml.ScalarEvent):
            node.value, node.is_null = event.value, event.value in _NULL_SPELLINGS and not event.style
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                problem = f"the alias `*{event.anchor}` follows no complete anchor; put a name with `*` in quotes"
                node.fail(problem)
            node, entry_count = self._anchors[event.anchor]
            self._entry_count += entry_count
        elif depth == MAX_DEPTH:
            node.fail(f"lists are nested more than {MAX_DEPTH} deep")
        elif isinstance(event, yaml.MappingStartEvent):
            node.value = _pair_children(self._build_children(node, depth, nodes_per_entry=2))
        else:
            node.value = self._build_children(node, depth, nodes_per_entry=1)
        if event.anchor:
            self._anchors[event.anchor] = node, self._entry_count - entries_before
        return node

    def _build_children(self, parent: YamlNode, depth: int, nodes_per_entry: int) -> list[YamlNode]:
        children = []
        for event, location in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                break
            children.append(self.build_node(event, location, depth + 1))
            self._entry_count += len(children) % nodes_per_entry == 0
            if len(children) > MAX_LENGTH * nodes_per_entry:
                parent.fail(f"this list or mapping has more than {MAX_LENGTH:,} entries")
            if self._entry_count > MAX_ENTRIES:
                parent.fail(f"with aliases expanded, the file has more than {MAX_ENTRIES:,} entries")
        return children


def _pair_children(children: list[YamlNode]) -> dict[str, tuple[YamlNode, YamlNode]]:
    """Return a mapping's entries. Its own keys override merged ones, and an earlier merge overrides a later one."""
    entries = {}
    merged: list[YamlNode] = []
    for key, value in zip(children[::2], children[1::2], strict=True):
        name, sources = key.read_text("a key"), value.value if isinstance(value.value, list) else [value]
        if name == "<<" and all(isinstance(source.value, dict) for source in sources):
            merged += sources
        elif name in entries:
            key.fail(f"the key `{name}` is repeated; keep one, or start a new list item with `-`")
        else:
            entries[name] = key, value
    return {name: entry for source in reversed(merged) for name, entry in source.value.items()} | entries
