"""Help, version and argument validation, which happen before any rank starts."""

import inspect
from pathlib import Path

import pytest
from helpers import ROOT, get_error_message, run_cdcmr, run_python

import cdcmr as package
from cdcmr.spec import OPTIONS, Spec

RUN = "run wordcount --input texts --output out"


def test_script_and_module_print_the_version():
    assert run_cdcmr("--version").stdout == run_python("-m cdcmr --version").stdout == f"cdcmr {package.__version__}\n"


@pytest.mark.parametrize(
    "command",
    [
        "",
        "demo",
        "run",
        "compare",
        "plan",
        "probe",
        "distribute",
        "collect",
        "place",
        "sweep",
        "teragen",
        "teravalidate",
    ],
)
def test_help_has_examples(command):
    assert f" cdcmr {command}" in run_cdcmr(command, "--help").stdout.partition("examples:")[2]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("run nojob --input texts --output out", "neither a Python file nor one of"),
        ("run wordcount --output out", "give the input"),
        ("run --mapper cat --input texts --output out", "both --mapper and --reducer"),
        ("run wordcount --placement none.yaml --output out", "cannot read none.yaml"),
        ("run wordcount --placement p.yaml --nodes 3 --output out", "--nodes is for making a placement"),
        ("run wordcount --placement p.yaml --report p.yaml --output out", "would replace p.yaml"),
        (f"{RUN} --report texts/a.txt", "would replace texts/a.txt"),
        (f"{RUN} --nodes 5000", "--nodes must be from 1 to 1,024"),
        (f"{RUN} --nodes 2 --replicas 3", "--replicas must be from 1 to 2, not 3"),
        (f"{RUN} --nodes 1 --functions 200000", "must be from 1 to 100,000"),
        (f"{RUN} --exclude nobody", "no node 'nobody'"),
        (f"{RUN} --param oops", "KEY=VALUE"),
        (f"{RUN} --memory lots", "not a size"),
        (f"{RUN} --link-rate 100", "not a rate"),
        (f"{RUN} --encoding rot13", "not a text encoding"),
        (f"{RUN} --network none.yaml", "cannot read none.yaml"),
        (f"{RUN} --network p.yaml --link-rate 1mbit", "cannot go with --network"),
        (f"{RUN} --emulate", "--emulate needs --network"),
        (f"{RUN} --link-rate 1mbit --transport multicast --max-rate 1mbit", "an emulated run does not send"),
        ("plan p.yaml --bytes 5", "--bytes needs --network"),
        ("plan p.yaml --scheme a.py b.py", "repeat the flag for each, as in `--scheme a.py --scheme b.py`"),
        ("compare --param a=1 wordcount --scheme a.py b.py", "as in `--scheme a.py --scheme b.py`"),
        ("probe --output n.yaml", "start one on each host"),
        (f"{RUN} --port 5000", "needs --transport multicast"),
        (f"{RUN} --transport multicast --group 127.0.0.1", "must be an IPv4 multicast address"),
        (f"{RUN} --report nowhere/r.json", "is missing or read-only"),
        ("run wordcount --input 'texts/*' --output out --report texts/a.txt", "would replace texts/a.txt"),
        ("run wordcount --placement p.yaml --output out --report texts/b.txt", "would replace texts/b.txt"),
        ("compare wordcount --placement p.yaml --html p.yaml", "would replace p.yaml"),
        ("run p.yaml --input texts --output out", "p.yaml is not valid Python"),
        ("place symmetric --nodes 100 --replicas 50", "number of files must be"),
        ("teragen --records 5 --output texts", "not empty"),
    ],
)
def test_invalid_usage_is_rejected(texts, arguments, message):
    assert message in get_error_message(arguments)
    assert not Path("out").exists()


def test_every_public_name_exists():
    assert all(getattr(package, name) for name in package.__all__)


def test_every_option_is_a_keyword_of_run_with_the_same_default():
    keywords = inspect.signature(package.run).parameters
    assert set(keywords) - set(OPTIONS) == {"job", "progress", "comm", "shared"}
    defaults = {name: keywords[name].default for name in OPTIONS if name not in ("input", "output")}
    assert Spec.parse(defaults | {"input": "in"}, job="job") == Spec(job="job", input=("in",), has_default_scheme=True)


def test_table_separator_falls_back_to_ascii():
    output = run_cdcmr("plan", ROOT / "configs/toy.yaml", env={"PYTHONIOENCODING": "ascii"}).stdout
    assert "\n-----" in output
    assert output == f"{package.plan(ROOT / 'configs/toy.yaml')}\n".replace("─", "-")


def test_no_subcommand_imports_numpy_to_build_its_parser():
    """Ranks are launched only after these imports, so every run would wait for NumPy."""
    program = "import sys; from cdcmr.cli.dispatch import build_parser; build_parser(); print('numpy' in sys.modules)"
    assert run_python("-c", f'"{program}"').stdout == "False\n"
