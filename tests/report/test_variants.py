"""The variants of a comparison, from flags, from a file and from Python objects."""

import pickle
from functools import partial
from pathlib import Path

import pytest
from helpers import ROOT

import cdcmr
from cdcmr.runtime.layout import get_input_directory, load_placement
from cdcmr.spec import Spec
from cdcmr.variants import add_baselines, build_variants, list_entries


def list_variants(*arguments, shared_options=None, **axes):
    build_spec = partial(Spec.parse, {"input": "texts", **(shared_options or {})}, job="wordcount")
    variants = build_variants(list_entries(*arguments, **axes), build_spec)
    return add_baselines([variant._replace(node_count=variant.spec.nodes or 6) for variant in variants])


@pytest.mark.parametrize(
    "axes, expected_labels",
    [
        ({"waves": [4, 4], "transports": ["mpi-sends"]}, ["uncoded, 1 replica", "osct"]),
        ({"transports": ["multicast", "mpi"]}, ["uncoded, 1 replica", "osct", "osct, multicast"]),
        (
            {"transports": ["mpi-sends", "multicast"]},
            ["uncoded, 1 replica, mpi-sends", "osct, mpi-sends", "osct, multicast"],
        ),
        (
            {"waves": [1, "auto"]},
            ["uncoded, 1 replica, 1 wave", "osct, 1 wave", "uncoded, 1 replica, auto waves", "osct, auto waves"],
        ),
    ],
)
def test_labels_name_only_what_varies(axes, expected_labels):
    assert [variant.label for variant in list_variants(None, ["osct"], **axes)] == expected_labels


def test_paths_are_relative_to_the_file_and_a_placement_overrides_the_flags():
    plain, cdc, resolvable, _ = list_variants(ROOT / "configs/variants.yaml", replicas=[2], shared_options={"nodes": 4})
    assert Path(cdc.spec.scheme).samefile(ROOT / "examples/cdc_scheme.py") and cdc.spec.replicas == 3
    assert resolvable.spec.nodes is resolvable.spec.replicas is None and resolvable.plain_label == plain.label


@pytest.mark.parametrize("input_path, expected_default", [("texts", "texts"), (None, "study")])
def test_paths_in_an_inline_placement_are_relative_to_the_file(input_path, expected_default):
    Path("study").mkdir()
    nodes = "[{root: data, files: [a]}, {root: /data, files: [a]}, {files: [a]}]"
    Path("study/v.yaml").write_text(f"variants: [{{label: x, placement: {{nodes: {nodes}}}}}]")
    for variant in list_variants("study/v.yaml", shared_options={"input": input_path}):
        spec = pickle.loads(pickle.dumps(variant.spec))  # as a rank receives it
        directories = [get_input_directory(spec, node, 0) for node in load_placement(spec.placement).nodes]
        assert directories == ["study/data", "/data", expected_default]


def test_a_baseline_shares_the_conditions_of_its_variants_but_not_their_method():
    first = {"label": "a", "scheme": print, "compress": "zstd", "link_rate": "8mbit"}
    second = {"label": "b", "scheme": "fsct", "uncoded_fallback": True}
    slow_plain, slow, fast_plain, fast = list_variants([first, second])
    assert slow.spec.scheme is print and fast.spec.uncoded_fallback is True and not fast_plain.spec.uncoded_fallback
    assert (slow_plain.spec.link_rate, slow_plain.spec.compress, fast_plain.spec.link_rate) == (1e6, None, None)
    assert fast.plain_label == fast_plain.label == "uncoded, 1 replica, as for b"


@pytest.mark.parametrize(
    "entry, message",
    [
        ("{scheme: osct}", "needs a `label`"),
        ("{label: first}", "listed twice"),
        ("{label: 'uncoded, 1 replica'}", "label of plain MapReduce"),
        ("{label: x, replica: 2}", "did you mean `replicas`"),
        ("{label: x, input: other}", "for all variants"),
        ("{label: x, scheme: }", "has no value"),
        ("{label: x, nodes: two}", "whole number"),
        ("{label: x, plan_budget: long}", "must be a number"),
        ("{label: x, emulate: maybe}", "true or false"),
        ("{label: x, scheme: joint, uncoded_fallback: true}", "needs osct or fsct, not joint"),
        ("{label: x, replicas: 9}", "from 1 to 4, not 9"),
        ("{label: x, reducers: 9}", "from 1 to 4, not 9"),
        ("{label: x, transport: udp}", "unknown transport"),
        ("{label: x, scheme: cdc}", "unknown scheme"),
        ("{label: x, scheme: absent.py}", "absent.py"),
        ("{label: x, scheme: broken.py}", "ZeroDivisionError"),
        ("{label: x, network: {speed: 1}}", "unknown key `speed`"),
        ("{label: x, network: {shared: 1gbit}, emulate: true, transport: multicast}", "needs `multicast: true`"),
        ("{label: x, placement: p.yaml, nodes: 3}", "cannot go with --placement"),
        ("{label: x, placement: {nodes: [{files: [a.txt]}]}}", "must read the same files"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_line_before_any_run(texts, monkeypatch, entry, message):
    monkeypatch.delattr("cdcmr.launcher.compare.execute")
    Path("broken.py").write_text("1 / 0")
    Path("v.yaml").write_text(f"variants:\n- {{label: first}}\n- {entry}\n")
    with pytest.raises(cdcmr.InputError, match=f"^v.yaml, line 3: .*{message}"):
        cdcmr.compare("wordcount", input="texts", variants="v.yaml")


def test_shared_fallback_needs_a_scheme_with_rounds():
    assert list_variants(None, ["joint", "osct"], shared_options={"uncoded_fallback": True})
    with pytest.raises(cdcmr.InputError, match="needs a variant with the scheme osct or fsct"):
        list_variants(None, ["joint"], shared_options={"uncoded_fallback": True})


@pytest.mark.parametrize("options", [{"schemes": ["osct"]}, {"replicas": [1, 2]}])
def test_variants_exclude_combinations_of_flags(options):
    with pytest.raises(cdcmr.InputError, match="with --variants"):
        cdcmr.compare("wordcount", input="texts", variants=[{"label": "a"}], **options)
