"""The variants of a comparison, from the combinations of its flags or from a variants file.

Both give a list of `Entry`, and nothing after that depends on which of them did.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import compress, product
from typing import Any, NamedTuple

from cdcmr.errors import InputError, check_minimum, check_range
from cdcmr.io.listing import list_inputs
from cdcmr.planning.schemes import (
    ROUND_SCHEMES,
    SCHEMES,
    SchemeChoice,
    assign_unique_names,
    get_scheme_name,
    load_scheme,
)
from cdcmr.runtime.layout import InlinePlacement, find_excluded_ranks, has_per_node_input, load_network, load_placement
from cdcmr.spec import AUTO, MULTICAST_OPTIONS, OPTIONS, SHUFFLE_SECTION, Spec, parse_scheme, parse_waves
from cdcmr.topology.generators import assign_functions
from cdcmr.topology.yaml_reader import YamlNode, build_tree, check_distinct, read_list
from cdcmr.utils.documents import read_document
from cdcmr.utils.units import format_count

PLAIN_LABEL = "uncoded, 1 replica"
GENERATOR_OPTIONS = ("nodes", "replicas", "functions", "reducers", "split")  # a placement replaces these
# These determine the tasks and the partitions, on which the bytes of the output may depend.
SPLIT_OPTIONS = ("placement", *GENERATOR_OPTIONS, "workers", "memory")
# A variant and its baseline share these, the node count and the waves, so that a speed-up is due to the scheme.
CONDITION_OPTIONS = ("network", "link_rate", "emulate", "workers", "memory", "reducers")
BASELINE_OPTIONS = (*SPLIT_OPTIONS, *CONDITION_OPTIONS, *MULTICAST_OPTIONS, "transport", "waves")
# The other options describe the job, its data or the hosts, which all variants share.
VARIANT_OPTIONS = (
    *(name for name, option in OPTIONS.items() if option.section == SHUFFLE_SECTION and name != "trace"),
    *SPLIT_OPTIONS,
)
BOOLEANS = {"true": True, "yes": True, "false": False, "no": False}

VariantSource = str | os.PathLike[str] | Mapping[str, Any] | Iterable[Mapping[str, Any]]


class Entry(NamedTuple):
    """A variant as the user describes it."""

    label: str
    options: dict[str, Any]  # parsed; they override those that all variants share
    origin: str = ""  # the file and the line, for error messages; empty for a combination of flags


class Variant(NamedTuple):
    label: str
    spec: Spec
    plain_spec: Spec  # plain MapReduce under the same conditions
    origin: str = ""
    node_count: int = 0  # known once the ranks are
    plain_label: str = ""  # of its baseline


def list_entries(
    source: VariantSource | None,
    schemes: Sequence[Any] | None = None,
    replicas: Sequence[int] = (),
    transports: Sequence[str] = (),
    waves: Sequence[int | str] = (),
) -> list[Entry]:
    """Return the entries of `source`, or else every combination of the other arguments. Empty ones mean the default."""
    check_minimum("--replicas", min(replicas, default=1), 1)
    axes: dict[str, Sequence[Any]] = {
        "waves": list(dict.fromkeys(map(parse_waves, waves))),
        "replicas": sorted(set(replicas)),
        "transport": sorted(set(transports)),
    }
    if source is None:
        return list(_combine_axes(list(map(parse_scheme, SCHEMES if schemes is None else schemes)), axes))
    if schemes is not None:
        raise InputError("with --variants, give each variant's scheme in its entry, and not in --schemes or --scheme")
    for name, values in axes.items():
        if len(values) > 1:
            raise InputError(f"with --variants, --{name} takes one value, for the entries that do not set their own")
    return _read_entries(source, {name: values[0] for name, values in axes.items() if values})


def _combine_axes(schemes: Sequence[SchemeChoice], axes: Mapping[str, Sequence[Any]]) -> Iterator[Entry]:
    """Yield an entry for each combination. A label names only what varies, and never the transport `mpi`."""
    if not schemes:
        raise InputError("there is no scheme to compare")
    wave_counts, replica_counts, transports = (values or [None] for values in axes.values())
    named_schemes = assign_unique_names(schemes).items()
    for waves, replicas, (name, scheme), transport in product(wave_counts, replica_counts, named_schemes, transports):
        label = name + f", {format_count(replicas or 0, 'replica')}" * (len(replica_counts) > 1)
        label += _format_transport(transport, transports) + f", {_format_waves(waves)}" * (len(wave_counts) > 1)
        yield Entry(label, {"scheme": scheme, "replicas": replicas, "transport": transport, "waves": waves})


def _format_transport(transport: str | None, transports: Iterable[str | None]) -> str:
    return f", {transport}" if transport not in (None, "mpi") and len(set(transports)) > 1 else ""


def _format_waves(waves: int | str | None) -> str:
    return f"{waves} waves" if isinstance(waves, str) else format_count(waves or 1, "wave")


def _read_entries(source: VariantSource, defaults: Mapping[str, Any]) -> list[Entry]:
    """Read a variants file, or Python objects of its shape."""
    functions: dict[str, SchemeChoice] = {}  # a tree has only text, so these stand in it by their keys

    def replace_objects(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: replace_objects(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(replace_objects, value))
        if callable(value):
            functions[key := f"<function {id(value)}>"] = value
            return key
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    if isinstance(source, str | os.PathLike):
        origin, document = os.fspath(source), read_document(source)
    else:
        origin = "`variants`"
        document = replace_objects(source if isinstance(source, Mapping) else {"variants": list(source)})
    root = build_tree(document, origin, "a variants file starts with `variants:`")
    if not (trees := read_list(root.read_mapping("the document", ["variants"]), "variants")):
        root.fail("`variants` must list at least one, as in `- {label: CDC, scheme: osct, replicas: 3}`")
    entries = []
    for tree in trees:
        fields = tree.read_mapping("a variant", ("label", *VARIANT_OPTIONS), _get_key_hint)
        if not (label := "label" in fields and " ".join(fields.pop("label").read_text("`label`").split())):
            tree.fail("a variant needs a `label`, which names it in tables and figures")
        options = {name: _read_option(name, node, os.path.dirname(origin), functions) for name, node in fields.items()}
        overridden = dict.fromkeys(GENERATOR_OPTIONS if "placement" in options else ())
        entries.append(Entry(label, {**defaults, **overridden, **options}, tree.location))
    check_distinct([entry.label for entry in entries], trees, "label", "give each variant its own")
    return entries


def _read_option(name: str, tree: YamlNode, directory: str, functions: Mapping[str, SchemeChoice]) -> Any:
    """Return the parsed value of an entry's option. Its paths are relative to `directory`."""
    option, is_document = OPTIONS[name], name in ("placement", "network")
    if tree.value == "":
        tree.fail(f"`{name}` has no value; give one, or remove the key")
    if is_document and isinstance(tree.value, dict):
        return InlinePlacement(_to_plain_data(tree), directory) if name == "placement" else _to_plain_data(tree)
    if (value_type := option.argparse.get("type", str)) is int:
        return tree.read_integer(f"`{name}`")
    text = tree.read_text(f"`{name}`")
    if is_document or (name == "scheme" and text.lower().endswith(".py")):
        return os.path.join(directory, os.path.expanduser(text))
    is_switch = option.argparse.get("action") == "store_true"
    try:
        with locate_errors(tree.location):
            return BOOLEANS[text.lower()] if is_switch else (option.parse or value_type)(functions.get(text, text))
    except (KeyError, ValueError):
        tree.fail(f"`{name}` must be {'true or false' if is_switch else 'a number'}, not {text!r}")


def _get_key_hint(name: str) -> str | None:
    is_shared = name in (*OPTIONS, "job", "shared")
    return "a variant cannot set it, so give it to `compare` for all variants" if is_shared else None


def _to_plain_data(tree: YamlNode) -> Any:
    """Return `tree` as dicts, lists and strings, which the readers of placements and networks accept."""
    if isinstance(tree.value, dict):
        pairs = tree.value.items()
        return {key: None if item.is_null else _to_plain_data(item) for key, (_, item) in pairs}
    return list(map(_to_plain_data, tree.value)) if isinstance(tree.value, list) else tree.value


@contextmanager
def locate_errors(origin: str) -> Iterator[None]:
    """Prefix an `InputError` with `origin`, unless that is empty."""
    try:
        yield
    except InputError as error:
        if not origin:
            raise
        raise InputError(f"{origin}: {error}") from None


def build_variants(entries: Sequence[Entry], build_spec: Callable[..., Spec]) -> list[Variant]:
    """Return the variant of each entry. `build_spec` takes the fields that override the shared options."""
    has_multicast = any(entry.options.get("transport") == "multicast" for entry in entries)
    variants = []
    for label, options, origin in entries:
        if has_multicast and options.get("transport") != "multicast":  # the shared multicast options are for others
            options = dict.fromkeys(MULTICAST_OPTIONS) | options
        plain_options = {name: value for name, value in options.items() if name in BASELINE_OPTIONS}
        if options.get("transport") != "multicast":  # only `auto` may have them then
            plain_options |= dict.fromkeys(MULTICAST_OPTIONS)
        with locate_errors(origin):
            spec = build_spec(**options, is_compared=True)
            plain_spec = build_spec(**plain_options, scheme="uncoded", is_compared=True, is_single_replica=True)
            if options.get("uncoded_fallback") and spec.scheme not in ROUND_SCHEMES:
                raise InputError(f"`uncoded_fallback` needs osct or fsct, not {get_scheme_name(spec.scheme)}")
        variants.append(Variant(label, spec, plain_spec, origin))
    specs = [variant.spec for variant in variants]
    if any(spec.uncoded_fallback for spec in specs) and not any(spec.scheme in ROUND_SCHEMES for spec in specs):
        raise InputError("--uncoded-fallback needs a variant with the scheme osct or fsct")
    return variants


def check_variant(spec: Spec, node_names: list[str]) -> None:
    """Raise `InputError` for those faults of a variant that its run would find only after others have run."""
    find_excluded_ranks(spec, node_names)
    if spec.replicas is not None:
        check_range("--replicas", spec.replicas, 1, len(node_names))
    if spec.placement is None:
        assign_functions(len(node_names), 1 if spec.reducers is None else spec.reducers, spec.functions)
    if spec.network is not None:
        network = load_network(spec.network, node_names)
        if spec.emulate:
            network.check_emulation(spec.transport, spec.hosts)


def check_scheme_file(scheme: SchemeChoice, node_count: int) -> None:
    """Raise `InputError` if `scheme` is a file that cannot be loaded."""
    if isinstance(scheme, str) and scheme not in (*SCHEMES, AUTO):
        try:
            load_scheme(scheme, node_count)
        except InputError:
            raise
        except Exception as error:  # from the user's code
            raise InputError(f"cannot load the scheme {scheme}: {type(error).__name__}: {error}") from error


def check_equal_inputs(variants: Sequence[Variant], node_counts: Mapping[str, int]) -> None:
    """Raise `InputError` if the variants would read different files, since their times could not be compared."""
    first: tuple[str, set[str]] | None = None
    for variant in sorted(variants, key=lambda variant: variant.spec.placement is not None):
        is_smaller = node_counts[variant.label] < max(node_counts.values())
        if is_smaller and variant.spec.placement is None and has_per_node_input(variant.spec):
            raise InputError(f"{variant.origin}: with fewer nodes, it would read only part of {variant.spec.input[0]}")
        if names := _list_file_names(variant.spec):
            first = first or (variant.label, names)
            if name := min(names ^ first[1], default=None):
                reader, other = (variant.label, first[0]) if name in names else (first[0], variant.label)
                problem = f"all variants must read the same files, but only '{reader}' reads {name!r}, not '{other}'"
                raise InputError(f"{variant.origin}: {problem}")


def _list_file_names(spec: Spec) -> set[str]:
    """Return the base names of the input files, or none if this host cannot list them."""
    if spec.placement is not None:
        return set(map(os.path.basename, load_placement(spec.placement).holders))
    with suppress(InputError):
        if not has_per_node_input(spec):
            return set(map(os.path.basename, list_inputs(spec.input, skip=spec.output)))
    return set()


def add_baselines(variants: Sequence[Variant]) -> list[Variant]:
    """Return `variants` with plain MapReduce before the first of each node count, wave count and other conditions."""
    conditions = [
        (
            format_count(variant.node_count, "node"),
            _format_waves(variant.spec.waves),
            repr([getattr(variant.spec, name) for name in CONDITION_OPTIONS]),
        )
        for variant in variants
    ]
    is_varied = [len(set(column)) > 1 for column in zip(*conditions, strict=True)]
    transports = [variant.spec.transport for variant in variants]
    plain_labels: dict[object, str] = {}
    all_variants = []
    for variant, key in zip(variants, conditions, strict=True):
        if key not in plain_labels:
            details = compress([*key[:2], f"as for {variant.label}"], is_varied)
            label = ", ".join([PLAIN_LABEL + _format_transport(variant.spec.transport, transports), *details])
            if duplicate := next((other for other in variants if other.label == label and other.origin), None):
                raise InputError(f"{duplicate.origin}: {label!r} is the label of plain MapReduce, which is always run")
            plain_labels[key] = label
            all_variants.append(variant._replace(label=label, spec=variant.plain_spec, plain_label=label))
        # Among flags, `uncoded` with one replica is that baseline.
        if variant.label != plain_labels[key]:
            all_variants.append(variant._replace(plain_label=plain_labels[key]))
    return all_variants
