"""`cdcmr compare` and `cdcmr demo`, end to end."""

import csv
import json
import re
import shutil
from html import escape
from pathlib import Path

import pytest
from helpers import (
    EXAMPLES,
    count_input_words,
    get_error_message,
    read_directory_contents,
    read_word_counts,
    run_cdcmr,
    run_subprocess,
)

import cdcmr as api
from cdcmr import tera

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def test_compare_writes_json_and_a_safe_page(texts):
    Path("p.yaml").write_text(Path("p.yaml").read_text().replace("alpha", "'<script>[bold]'"))
    flags = "--placement p.yaml --schemes uncoded joint --repeats 2 --link-rate 1mbit --report c.json --html c.html"
    Path("tmp").mkdir()
    result = run_cdcmr("compare wordcount --scratch tmp --output out", flags, ranks=3)
    single, uncoded, joint = json.loads(Path("c.json").read_text())["runs"]
    assert single["load"] > uncoded["load"] > joint["load"]
    assert single["bytes"]["mapped"] * 2 == uncoded["bytes"]["mapped"]
    for row in (single, uncoded, joint):
        assert row["bytes"]["broadcast"] * 8 / 1e6 <= row["spread"]["shuffle"][0] <= row["seconds"]["shuffle"]
    page = Path("c.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "http" not in page
    assert "EMULATED" in page and "EMULATED" in result.stdout
    assert read_word_counts("out") == count_input_words(texts) and not read_directory_contents("tmp")


def test_compare_varies_the_wave_count():
    tera.generate("data", 40_000, 12)
    flags = "--input data --nodes 3 --schemes joint --repeats 1 --link-rate 50mbit --csv c.csv --html c.html"
    assert "All outputs are identical" in run_cdcmr("compare --waves 1 2 terasort", flags).stdout
    rows = list(csv.DictReader(Path("c.csv").read_text().splitlines()))
    assert [(row["name"], row["waves"], row["baseline"]) for row in rows] == [
        (f"{name}, {waves}", waves[0], f"uncoded, 1 replica, {waves}")
        for waves in ("1 wave", "2 waves")
        for name in ("uncoded, 1 replica", "joint")
    ]
    assert Path("c.html").read_text().count("<b>2 waves</b>") == 2


def test_demo_compares_and_validates():
    output = run_cdcmr("demo").stdout
    assert all(f"\n{scheme} " in output for scheme in ("uncoded", "osct", "fsct", "joint"))
    assert "Validated: 100,000 records" in output
    assert "transport mpi" in output and "relayed" in output and "EMULATED" in output


def test_replica_trade_off_is_saved_as_csv_and_figures():
    tera.generate("data", 40_000, 2)
    shutil.copy(EXAMPLES / "cdc_scheme.py", "=$mine^$.py")
    flags = "--input data --schemes uncoded --scheme '=$mine^$.py' --repeats 1 --csv c.csv --plot c.svg --plot c.PDF"
    run_cdcmr("compare --replicas 1 2 3 terasort --html c.html --output out --panels", flags)
    rows = list(csv.DictReader(Path("c.csv").read_text().splitlines()))
    assert [(row["scheme"], row["replicas"]) for row in rows] == [
        (scheme, r) for r in "123" for scheme in ("uncoded", "'=$mine^$.py")
    ]
    for row in rows:
        r = int(row["replicas"])
        assert float(row["load"]) == pytest.approx((1 - r / 4) / (1 if row["scheme"] == "uncoded" else r), rel=0.06)
        assert row["transport"] == "mpi" and float(row["total_seconds"]) > float(row["shuffle_seconds"]) > 0
        assert row["total_speedup"] == ""  # one run has no spread to exceed
    assert "theory: coded" in Path("c.svg").read_text() and "theory: coded" in Path("c.html").read_text()
    assert Path("c.PDF").read_bytes().startswith(b"%PDF") and tera.validate("out").records == 40_000
    assert "theory: coded" in Path("c-traffic.svg").read_text() and "Time by phase" in Path("c-time.svg").read_text()


def test_compare_varies_the_transport(texts):
    flags = "--placement p.yaml --schemes osct --repeats 1 --report c.json --csv c.csv --html c.html"
    output = run_cdcmr(
        "compare --transport mpi-sends mpi-broadcast wordcount --baseline 'osct, mpi-sends'", flags
    ).stdout
    expected = [
        ("uncoded, 1 replica, mpi-broadcast", "mpi-broadcast"),
        ("osct, mpi-broadcast", "mpi-broadcast"),
        ("osct, mpi-sends", "mpi-sends"),
    ]
    runs = json.loads(Path("c.json").read_text())["runs"]
    csv_rows = list(csv.DictReader(Path("c.csv").read_text().splitlines()))
    assert [row["by_mpi_broadcast_bytes"] != "0" for row in csv_rows] == [False, True, False]
    for rows in runs, csv_rows:
        assert [(row["name"], row["transport"]) for row in rows] == expected
    assert all(f"\n{name} " in output and f">{name}</td>" in Path("c.html").read_text() for name, _ in expected)
    assert runs[1]["load"] == runs[2]["load"] and runs[2]["speedup"]["total"] == 1


@pytest.mark.parametrize("ranks", [None, 3], ids=["launched", "mpirun"])
def test_variants_differ_in_nodes_and_placements(texts, ranks):
    Path("spy.py").write_text(
        "def scheme(shuffle):\n"
        "    holders, reducers = shuffle.placement\n"
        "    assert len(holders['a.txt']) == 2 and reducers == [{0}, {1}, {2}]\n"
        "    shuffle.send_rest()"
    )
    Path("v.yaml").write_text("variants:\n- {label: =2, nodes: 2}\n- {label: $x^$, scheme: spy.py, placement: p.yaml}")
    Path("p.yaml").write_text("nodes: [{files: [a.txt, b.txt]}, {files: [b.txt, c.txt]}, {files: [c.txt, a.txt]}]")
    run_cdcmr("compare wordcount --input texts --variants v.yaml --repeats 1 --csv c.csv --output out", ranks=ranks)
    rows = csv.DictReader(Path("c.csv").read_text().splitlines())
    assert [(row["name"], row["nodes"], row["baseline"]) for row in rows] == [
        (name, nodes, f"uncoded, 1 replica, {nodes} nodes")
        for label, nodes in (("'=2", "2"), ("$x^$", "3"))
        for name in (f"uncoded, 1 replica, {nodes} nodes", label)
    ]
    assert read_word_counts("out") == count_input_words(texts)


def test_a_small_vocabulary_is_compared_in_bytes():
    Path("words.txt").write_text((" ".join(f"word{n}" for n in range(200)) + "\n") * 60)
    flags = "--input words.txt --nodes 4 --replicas 1 2 --schemes joint --repeats 1 --html c.html --plot c.svg"
    output = run_cdcmr("compare wordcount", flags).stdout
    page, plot = Path("c.html").read_text(), Path("c.svg").read_text()
    assert all("Compare bytes here, not loads." in document for document in (output, page, plot))
    assert all("Bytes broadcast" in document and "theory" not in document for document in (page, plot))
    assert ">run</th><th>broadcast</th>" in page


def test_solvers_are_imported_before_timed_runs(texts):
    Path("spy.py").write_text(
        "import sys\n"
        "def scheme(shuffle):\n"
        "    assert {'scipy.optimize', 'highspy'} <= set(sys.modules)\n"
        "    shuffle.send_rest()"
    )
    output = run_cdcmr("compare --transport mpi wordcount --placement p.yaml --schemes spy.py --repeats 1").stdout
    assert "\nspy.py " in output and "~ marks a ratio of single runs" in output


def test_a_function_is_compared_from_python(texts):
    def lazy(shuffle):
        shuffle.send_rest()

    comparison = api.compare(
        "wordcount", input=texts, nodes=3, replicas=2, schemes=["joint", lazy], repeats=1, baseline="joint"
    )
    _, joint, user_run = comparison.to_dict()["runs"]
    assert joint["speedup"]["total"] == 1 and joint["repeat_seconds"] == [joint["seconds"]]
    assert user_run["name"] == "lazy()" and user_run["load"] == user_run["uncoded_load"] > joint["load"]
    comparison.save("c.html")
    assert "cdcmr.compare(" in Path("c.html").read_text() and "lazy()" in repr(comparison)


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--replicas 0 1", "--replicas must be at least 1, not 0"),
        ("--replicas 2 9", "--replicas must be from 1 to 4, not 9"),
        ("--replicas 1,2", "takes whole numbers"),
        ("--transport udp", "unknown transport 'udp'"),
        ("--baseline plain", "choose from 'uncoded, 1 replica', 'uncoded', 'osct'"),
        ("--plot c.jpg", "must end in .svg or .pdf or .png"),
        ("--csv texts/a.txt", "would replace texts/a.txt"),
    ],
)
def test_invalid_compare_flags_are_rejected(texts, flags, message):
    assert message in get_error_message("compare wordcount --input texts", flags)


# For each width: how far the page scrolls sideways, the size of its smallest text, and its narrowest chart.
MEASURE = """<script>onload = () => document.body.textContent = JSON.stringify(Array.from(frames).map(frame => {
  const page = frame.document, all = name => [...page.querySelectorAll(name)];
  all("details").forEach(each => each.open = true);
  const boxes = name => all(name).map(each => each.getBoundingClientRect());
  return [page.documentElement.scrollWidth - frame.innerWidth,
          Math.min(...boxes(".bars b, text").map(box => box.height)),
          Math.min(...boxes(".bar").map(box => box.width)), all("script, img").length, page.body.innerText];
}))</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_page_layout_in_a_browser(texts):
    name = "<img src=x>" + "long" * 20
    Path("p.yaml").write_text(Path("p.yaml").read_text().replace("alpha", repr(name)))
    Path("n.yaml").write_text("up: 100mbit\nnodes: {beta: {up: 1gbit}}")
    run_cdcmr("compare wordcount --placement p.yaml --network n.yaml --schemes joint --repeats 2 --html c.html")
    frames = (f'<iframe width={width} srcdoc="{escape(Path("c.html").read_text())}"></iframe>' for width in (360, 1200))
    Path("frames.html").write_text("<meta charset=utf-8>" + "".join(frames) + MEASURE)
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--user-data-dir=profile"]
    output = run_subprocess(
        ["chromium", "--headless", "--no-sandbox", *offline, "--dump-dom", Path("frames.html").resolve()]
    )
    phone, desktop = json.loads(re.search(r"<body>(.*)</body>", output.stdout, re.DOTALL)[1])
    for overflow, smallest, narrowest, injected_count, text in (phone, desktop):
        assert overflow <= 0 and smallest >= 10 and narrowest >= 60 and injected_count == 0
        for expected in ("cdcmr compare wordcount", "NumPy", "beta: up 1000 Mbit/s", "Timeline", "reduces 1 of 3"):
            assert expected in text
        assert escape(name) in text
