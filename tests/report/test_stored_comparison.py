"""Comparisons that earlier releases stored still load, print and save."""

import csv
import json
from pathlib import Path

import pytest
from helpers import ROOT

from cdcmr import Comparison, InputError


def load_released(name="compare.json"):
    return json.loads((ROOT / "tests/released" / name).read_text())


def test_first_release_comparison_prints_and_saves():
    comparison = Comparison(load_released())
    assert "\njoint " in str(comparison) and "0.78x" in str(comparison)
    for name in ("c.json", "c.csv", "c.html", "c.tex"):
        comparison.save(name)
    assert json.loads(Path("c.json").read_text()) == comparison.to_dict() == load_released()
    rows = list(csv.DictReader(Path("c.csv").read_text().splitlines()))
    assert [float(row["replicas"]) for row in rows] == [1, 2]
    page = Path("c.html").read_text()
    assert "Timeline" in page and "Placement" not in page and "None" not in page


def test_beyond_spread_is_derived_from_stored_ranges():
    fields = load_released() | {"repeats": 3}
    fields["runs"][1]["spread"]["total"] = [0.0, 9.0]
    assert "~0.78x" in str(Comparison(fields)) and " 0.56x" in str(Comparison(fields))


def test_the_page_lists_the_network_of_each_variant():
    fields = load_released()
    for row, network in zip(fields["runs"], ("slow", "fast"), strict=True):
        row["setting"] = {"versions": {}, "network": [network], "replicas": None, "held": None}
    Comparison(fields).save("c.html")
    assert "<p>for joint:</p><p>fast</p>" in Path("c.html").read_text()


def test_latex_notes_name_each_emulated_network_and_balance_their_quotes():
    fields = load_released()
    settings = [{"network": ["emulated:", limit, "no multicast"]} for limit in ("unused", "a: up 5 Mbit/s")]
    for row, setting, bits in zip(fields["runs"], settings, (8e6, None), strict=True):
        row |= {"setting": setting, "emulated": True, "emulated_link_bits": bits, "schedule": "serial"}
    Comparison(fields).save("c.tex")
    source = Path("c.tex").read_text()
    assert "Emulated network (uncoded, 1 replica): a shared medium of 8 Mbit/s." in source
    assert "Emulated network (joint): a: up 5 Mbit/s; no multicast." in source
    assert "over `{}uncoded, 1 replica'{}." in source and "The schedule of joint was serial" in source


def test_notebook_table_escapes_names():
    fields = load_released()
    fields["runs"][1]["name"] = "<b>$x$"
    html = Comparison(fields)._repr_html_()
    assert ">&lt;b&gt;$x$</td>" in html and "<b>" not in html and "mathjax_ignore" in html


@pytest.mark.parametrize(
    "fields, message",
    [
        (load_released("run.json"), "not a comparison"),
        ("c.json", "not a comparison"),
        (load_released() | {"format": 2}, "upgrade"),
    ],
)
def test_other_documents_are_rejected(fields, message):
    with pytest.raises(InputError, match=message):
        Comparison(fields)
