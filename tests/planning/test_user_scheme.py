"""User-defined schemes: the `Shuffle` and `Piece` API, its error messages, and the loading of scheme files."""

import json
import random
import re
import runpy
import sys
from importlib.util import module_from_spec, spec_from_file_location
from itertools import product
from math import comb
from pathlib import Path

import in_process
import pytest
from helpers import (
    CASES,
    EXAMPLES,
    LOADS,
    ROOT,
    count_input_words,
    get_error_message,
    read_word_counts,
    run_cdcmr,
    run_with_report,
)

import cdcmr as api
from cdcmr import InputError
from cdcmr.planning.cells import Cell, compute_cell_sizes
from cdcmr.planning.planner import make_plan
from cdcmr.planning.schemes import load_scheme
from cdcmr.topology import generators, placement_file

EXAMPLE = EXAMPLES / "cdc_scheme.py"
HYPERCUBE = EXAMPLES / "hypercube_scheme.py"
# The ring of three, and a cell that two nodes need.
CELLS = {Cell(0b011, 0b100): 9000, Cell(0b110, 0b001): 9000, Cell(0b101, 0b010): 700, Cell(0b001, 0b110): 10}


def count_sent_bytes(scheme_function, cells=CELLS, node_count=4):
    """Run `scheme_function`, assert that every byte is delivered, and return the bytes broadcast."""
    plan = make_plan(load_scheme(scheme_function, node_count), cells, 1)
    in_process.run_shuffle(plan, cells, node_count)
    return plan.message_sizes.sum()


@pytest.mark.parametrize("node_count, replica_count", [(3, 2), (5, 1), (6, 2), (6, 3), (7, 5), (4, 4)])
def test_the_example_matches_the_published_load(node_count, replica_count):
    Path("p.yaml").write_text(
        placement_file.dump_placement(
            generators.generate_placement("symmetric", node_count, replica_count, files=comb(node_count, replica_count))
        )
    )
    loads = api.plan("p.yaml", scheme=EXAMPLE).loads
    assert loads[EXAMPLE.name] == pytest.approx((1 - replica_count / node_count) / replica_count, abs=1e-8)


def test_a_scheme_sees_the_placement_with_the_planned_reducers():
    placements = []

    def spy(shuffle):
        placements.append(shuffle.placement)
        shuffle.send_rest()

    nodes = [{"files": ["a", "b"], "reduces": []}, {"files": ["b"], "reduces": [0]}]
    for assign in ("fixed", "planned"):
        assert "spy()" in api.plan({"nodes": nodes}, scheme=spy, assign=assign).loads
    assert placements == [({"a": {0}, "b": {0, 1}}, [{rank}]) for rank in (1, 0)]


@pytest.mark.parametrize("node_count, replica_count", [(6, 3), (9, 3), (8, 4)])
def test_the_resolvable_example_matches_the_published_load(node_count, replica_count):
    file_count = (node_count // replica_count) ** (replica_count - 1)
    placement = generators.generate_placement("resolvable", node_count, replica_count, files=file_count)
    Path("p.yaml").write_text(placement_file.dump_placement(placement))
    load = api.plan("p.yaml", scheme=EXAMPLES / "resolvable_scheme.py").loads["resolvable_scheme.py"]
    assert load == pytest.approx((1 - replica_count / node_count) / (replica_count - 1), abs=1e-6)


def test_the_example_as_a_function_with_cascaded_functions_and_a_network():
    scheme_function = runpy.run_path(EXAMPLE)["scheme"]
    analysis = api.plan(
        CASES / "cascaded-k4-r2-s2.yaml", scheme=scheme_function, network={"shared": "1gbit"}, bytes=10**9
    )
    assert analysis.loads["scheme()"] == pytest.approx(LOADS["cascaded-k4-r2-s2"]["osct"], abs=1e-5)
    assert analysis.shuffle_seconds["scheme()"] == pytest.approx(analysis.shuffle_seconds["osct"], rel=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_example_is_valid_on_any_cells(seed):
    rng = random.Random(seed)
    sets = [(rng.randrange(1, 32), rng.randrange(32)) for _ in range(40)]
    cells = {Cell(a, b & ~a): rng.choice([1, 3, 500, 20_000]) for a, b in sets if b & ~a}
    assert count_sent_bytes(str(EXAMPLE), cells, 5) > 0
    assert count_sent_bytes(str(HYPERCUBE), cells, 5) > 0


@pytest.mark.parametrize("node_count, replica_count", [(4, 2), (6, 2), (6, 3), (9, 3), (8, 4)])
def test_the_hypercube_example_matches_the_published_load(node_count, replica_count):
    dimensions = [[1 << node for node in range(first, node_count, replica_count)] for first in range(replica_count)]
    files = {sum(holders): [6] * node_count for holders in product(*dimensions)}
    cells = compute_cell_sizes(files, [1 << node for node in range(node_count)])
    load = count_sent_bytes(str(HYPERCUBE), cells, node_count) / (6 * node_count * len(files))
    assert load == pytest.approx((1 - replica_count / node_count) / (replica_count - 1))


@pytest.mark.parametrize("method", ["xor", "numbers", "matrices"])
def test_pieces_of_different_cells_are_joined_and_sliced_anywhere(method):
    cells = {Cell(0b1011, 0b0100): 7000, Cell(0b0011, 0b0100): 6000, Cell(0b0101, 0b0010): 5000}

    def send_joined(shuffle):
        for_2 = shuffle.cell([], []) + shuffle.cell([0, 1, 3], [2]) + shuffle.cell([0, 1], [2])
        assert for_2.holders == {0, 1} and len(for_2) == 13_000
        pieces = [for_2[1000:], shuffle.cell([0, 2], [1])]
        if method == "xor":
            shuffle.xor(0, pieces)
        else:
            shuffle.combine(pieces, {0: 1 if method == "numbers" else [[3, 7]]})
        shuffle.send_rest()

    assert count_sent_bytes(send_joined, cells) == 13_000


def test_a_sender_may_not_hold_part_of_a_joined_piece():
    cells = {Cell(0b0011, 0b0100): 5, Cell(0b0001, 0b0100): 5, Cell(0b0010, 0b0100): 5}

    def send_joined(shuffle):
        shuffle.combine([shuffle.cell([0, 1], [2]) + shuffle.cell([0], [2]), shuffle.cell([1], [2])], {0: 1, 1: 1})

    with pytest.raises(InputError, match=r"line \d+: node 1 holds only part of"):
        count_sent_bytes(send_joined, cells)


@pytest.mark.parametrize("rows", [{0: 2, 2: 1}, {0: [[1, 1, 0], [1, 2, 0]], 2: [[0, 0, 1]]}])
def test_combinations_go_only_to_the_chosen_needers(rows):
    def send_to_one(shuffle):
        # Node 1 could not decode these, and node 2 has nothing to send that anyone else needs.
        shuffle.combine([*shuffle.cell([0], [1, 2]).split(2), shuffle.cell([0, 2], [1])[:5]], rows, to=[2])
        shuffle.send_rest()

    assert count_sent_bytes(send_to_one) == sum(CELLS.values()) + 10


def test_to_may_name_more_than_the_needers_and_the_needer_of_an_empty_piece():
    def send_to_superset(shuffle):
        piece = shuffle.cell([0, 1], [2])
        shuffle.xor(0, [piece, shuffle.cell([0, 2], [3])], to=[3])
        shuffle.xor(0, [piece], to=range(4))
        shuffle.send_rest()

    assert count_sent_bytes(send_to_superset) == sum(CELLS.values())


def test_an_empty_to_sends_nothing():
    def send_to_nobody(shuffle):
        shuffle.xor(0, [shuffle.cell([0, 1], [2])], to=[])
        shuffle.combine([shuffle.cell([0, 1], [2])], {0: 1}, to=[])
        shuffle.send_rest()

    assert count_sent_bytes(send_to_nobody) == sum(CELLS.values())


def test_send_rest_sends_only_to_unserved_needers():
    def send_partially(shuffle):
        shuffle.send_rest()
        shuffle.xor(1, [shuffle.cell([0, 1], [2])[1000:], shuffle.cell([1, 2], [0])[:-1000], shuffle.cell([3], [0])])
        shuffle.xor(0, [shuffle.cell([0], [1, 2])[2:5]], to=[2])

    assert count_sent_bytes(send_partially) == 8000 + 2000 + 700 + 10 + 3


def test_given_matrices_from_two_senders():
    def send_matrices(shuffle):
        pieces = [*shuffle.cell([0, 1], [2]).split(2), shuffle.cell([3], [0]), *shuffle.cell([1, 2], [0]).split(2)]
        shuffle.combine(pieces, {1: [[1, 2, 9, 3, 4], [1, 3, 9, 1, 1]], 0: [[0] * 5]})
        shuffle.send_rest()

    assert count_sent_bytes(send_matrices) == 9000 + 710


@pytest.mark.parametrize(
    "body, expected_message",
    [
        ("pass", "node 1 never gets bytes 0:10 of the cell {0} -> {1,2}, and 3 more pieces are unsent"),
        ("s.xor(0, [a]); s.xor(1, [a[5:7]]); s.send_rest()", "node 2 gets bytes 5:7 of the cell {0,1} -> {2} twice"),
        ("s.xor(2, [a])", "line 3: node 2 cannot send bytes 0:9000 of the cell {0,1} -> {2}, which it does not hold"),
        ("s.xor(0, a.split(2))", "line 3: node 2 cannot decode this XOR: it is missing both"),
        ("s.xor(4, [a])", "line 3: a node must be from 0 to 3, not 4"),
        ("s.xor(0, a)", "for one piece, write [piece]"),
        ("s.xor(0, [[a]])", "not of a list"),
        ("a.split(0)", "at least 1, not 0"),
        ("s.combine(a.split(3), {0: 1, 1: 1})", "node 2 cannot decode these combinations: it is missing 3"),
        ("s.combine(a.split(2), {0: [[1, 2], [2, 4]]})", "node 2 cannot decode these combinations"),
        ("s.combine([a], {})", "node 2 cannot decode these combinations"),
        ("s.combine([a], {2: [[1]]})", "node 2 cannot send"),
        *((f"s.combine([a], {{0: {bad}}})", "from 0 to 255") for bad in ("[[256]]", "[[-1]]", "[1]", "[[1], []]")),
        ("s.combine(a.split(2000), {0: 2000})", "from 0 to 1,024, not 2000"),
        ("yield a", "line 1: it must call `shuffle.xor` or `shuffle.combine`, and not yield"),
        ("s.xor(0, [a], to={1})", "line 3: no node of to={1} needs any of these pieces, whose needers are {2}"),
        ("s.combine([a], {0: 1}, to=[0, 3])", "line 3: no node of to={0,3} needs"),
        ("s.xor(0, [a], to=2)", "line 3: `to` takes a collection of ranks; for one rank, write [2]"),
        ("s.xor(a.holders, [a])", "line 3: a node is one rank, from 0 to 3, not frozenset"),
        ("s.combine([a], 1)", "line 3: `rows` must be a dict"),
        ("a.split(1.5)", "line 3: the number of pieces must be an integer"),
        ("a[: len(a) / 2]", "line 3: TypeError: slice indices"),
        ("s.xor([a])", "line 3: TypeError"),
        ("s.send(0, [a])", "line 3: AttributeError"),
        ("a + s.cell([1, 2], [0])", "they have different needers"),
        ("1 + a", "line 3: a piece can only be joined to another piece"),
        ("a + [a]", "line 3: a piece can only be joined to another piece"),
        ("s.xor(0, [a + a[:1]])", "line 3: node 2 gets bytes 0:1 of the cell {0,1} -> {2} twice"),
        ("s.xor(0, [a[5:]])\n    s.xor(1, [a])", "line 4: node 2 gets bytes 5:9000"),
    ],
)
def test_invalid_scheme_error_has_problem_and_line(body, expected_message):
    Path("mine.py").write_text(f"def scheme(s):\n    a = s.cell([0, 1], [2])\n    {body}\n")
    with pytest.raises(InputError, match=f"^in the scheme mine.py.*{re.escape(expected_message)}"):
        count_sent_bytes("mine.py")


def test_an_error_in_an_imported_file_names_that_file():
    Path("mine.py").write_text("import sending\ndef scheme(s): sending.send(s)")
    Path("sending.py").write_text("def send(s):\n\n    s.xor(9, [])")
    with pytest.raises(InputError, match=r"^in the scheme mine.py, line 3 of .*sending.py: a node must be"):
        count_sent_bytes("mine.py")


def test_plan_shows_only_the_users_part_of_a_traceback():
    Path("mine.py").write_text("def scheme(s):\n    s.xor(0, (1 / 0 for _ in s.cells))")
    output = get_error_message("plan --scheme mine.py", ROOT / "configs/toy.yaml", status=1)
    assert 'mine.py", line 2' in output and "ZeroDivisionError" in output
    assert set(re.findall(r'File ".*/(.*)"', output)) == {"mine.py"}


@pytest.fixture
def same_name_schemes():
    """`a/x.py` and `b/x.py`, which import different sibling modules named `rule`. Only the first one codes."""
    for directory, rule in (("a", EXAMPLE.read_text()), ("b", "def scheme(shuffle): shuffle.send_rest()")):
        Path(directory).mkdir()
        Path(directory, "rule.py").write_text(rule)
        Path(directory, "x.py").write_text("def scheme(shuffle):\n    import rule\n    rule.scheme(shuffle)")


def test_sum_joins_pieces():
    def resend(join):
        return count_sent_bytes(lambda s: [s.xor(min(cell.holders), [join(cell)]) for cell in s.cells])

    assert resend(lambda cell: sum(cell.split(3))) == resend(lambda cell: cell) == sum(CELLS.values())


@pytest.mark.parametrize("file", ["rule.py", "rule/__init__.py"])
@pytest.mark.parametrize("text", ["from rule import scheme", "def scheme(s):\n    import rule\n    rule.scheme(s)"])
def test_a_sibling_module_takes_precedence_over_an_imported_module(monkeypatch, file, text):
    other = module_from_spec(spec_from_file_location("rule", Path("job/rule.py").absolute()))
    monkeypatch.setitem(sys.modules, "rule", other)
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("def scheme(shuffle): shuffle.send_rest()")
    Path("mine.py").write_text(text)
    assert count_sent_bytes("mine.py") == sum(CELLS.values())
    assert sys.modules["rule"] is other


@pytest.mark.parametrize("name", ["random", "time"])
@pytest.mark.parametrize("text", ["from {} import scheme", "import {} as m\ndef scheme(s): m.scheme(s)"])
def test_a_sibling_with_a_library_name_is_rejected_only_if_it_is_used(name, text):
    Path(f"{name}.py").write_text("import random, time\ndef scheme(s): random.Random(time.time()), s.send_rest()")
    Path("other.py").write_text(Path(f"{name}.py").read_text())
    assert count_sent_bytes(f"{name}.py") == count_sent_bytes("other.py") == sum(CELLS.values())
    Path("mine.py").write_text(text.format(name))
    with pytest.raises(InputError, match=f"mine.py cannot import .*/{name}.py, because `{name}` is also"):
        count_sent_bytes("mine.py")


def test_a_sibling_is_not_silently_replaced_by_a_library_with_the_same_names():
    Path("random.py").write_text("def choice(items): return items[0]")
    Path("mine.py").write_text("import random\ndef scheme(s): random.choice(s.cells), s.send_rest()")
    with pytest.raises(InputError, match="`random` is also the name of a library"):
        count_sent_bytes("mine.py")


def test_plan_takes_several_schemes_even_of_one_name(same_name_schemes):
    flags = "--scheme a/x.py --scheme b/x.py --scheme ./a/x.py --json --scheme"
    loads = json.loads(run_cdcmr("plan", flags, HYPERCUBE, ROOT / "configs/hypercube-k6-r3.yaml").stdout)["loads"]
    assert list(loads)[5:-2] == ["a/x.py", "b/x.py", HYPERCUBE.name]
    assert loads[HYPERCUBE.name] == 0.25 < loads["a/x.py"] + 1e-9 < loads["b/x.py"] == loads["uncoded"]


@pytest.mark.mpi
def test_compare_takes_two_files_of_one_name(texts, same_name_schemes):
    run_cdcmr("compare wordcount --placement p.yaml --schemes a/x.py --scheme b/x.py --repeats 1 --report c.json")
    _, first, second = json.loads(Path("c.json").read_text())["runs"]
    assert [first["name"], second["name"]] == [first["scheme"], second["scheme"]] == ["a/x.py", "b/x.py"]
    assert first["load"] < second["load"] == second["uncoded_load"]


def test_a_receiver_cannot_use_what_it_neither_holds_nor_needs():
    with pytest.raises(InputError, match=r"node 2 .* neither holds nor needs bytes 0:5 of the cell \{0\} -> \{1\}"):
        count_sent_bytes(lambda shuffle: shuffle.xor(0, shuffle.cells), {Cell(0b001, 0b010): 5, Cell(0b011, 0b100): 5})


def test_invalid_scheme_arguments_are_rejected():
    Path("empty.py").touch()
    assert "must define a function `scheme(shuffle)`" in get_error_message(
        "plan --scheme empty.py", ROOT / "configs/toy.yaml"
    )
    assert "cannot read none.py" in get_error_message("plan --scheme none.py", ROOT / "configs/toy.yaml")
    assert "choose from uncoded" in get_error_message("run wordcount --input x --output out --scheme jiont")


@pytest.mark.mpi
@pytest.mark.parametrize("ranks, flags", [(3, ""), (None, "--network slow.yaml")])
def test_a_run_with_a_file(texts, ranks, flags):
    Path("slow.yaml").write_text("up: 1mbit\nnodes: {0: {up: 1gbit}}")
    report = run_with_report("wordcount --placement p.yaml --scheme", EXAMPLE, flags, ranks=ranks)
    assert report["scheme"] == EXAMPLE.name and report["load"] < report["uncoded_load"]
    assert bool(report["bytes"]["relayed"]) == bool(flags)
    assert read_word_counts("out") == count_input_words(texts)


@pytest.mark.mpi
def test_a_run_with_a_function_and_with_one_that_fails(texts):
    with api.Cluster(3) as cluster:
        with pytest.raises(api.JobError, match=r"while planning the shuffle(.|\n)*ZeroDivisionError"):
            cluster.run("wordcount", placement="p.yaml", output="out", scheme=lambda shuffle: 1 / 0)
        report = cluster.run("wordcount", placement="p.yaml", output="out", scheme=lambda shuffle: shuffle.send_rest())
    assert report.load == report.to_dict()["uncoded_load"] and read_word_counts("out") == count_input_words(texts)


def test_plan_lists_the_user_scheme():
    output = run_cdcmr("plan --explain --scheme", EXAMPLE, ROOT / "configs/symmetric-k6-r3.yaml").stdout
    assert re.search(r"cdc_scheme.py +0.166667 +\+0.0% +1/6\n", output)


def test_what_a_scheme_prints_stays_out_of_the_json():
    Path("loud.py").write_text("def scheme(shuffle):\n    print('looking')\n    shuffle.send_rest()\n")
    process = run_cdcmr("plan", ROOT / "configs/toy.yaml", "--scheme loud.py --json")
    assert "loud.py" in json.loads(process.stdout)["loads"] and "looking" in process.stderr
