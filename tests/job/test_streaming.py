"""Hadoop Streaming. Where Hadoop's guide has an example, its data and options are used."""

import subprocess
from functools import partial
from pathlib import Path

import pytest

from cdcmr import InputError, Job, JobError, context, run_local

DOTTED = {"stream.map.output.field.separator": ".", "stream.num.map.output.key.fields": 4}
DOTTED["map.output.key.field.separator"] = "."
KEYS = "11.12.1.2\n11.14.2.3\n11.11.4.1\n11.12.1.1\n11.14.2.2\n"


def run_streaming(data, mapper="cat", reducer="cat", params=None, functions=1, combiner=None, **options):
    job = Job(mapper=mapper, combiner=combiner, reducer=reducer)
    return run_local(job, {"f": data}, params=params, functions=functions, **options).parts


def test_commands_get_hadoop_variables_and_counters(monkeypatch):
    monkeypatch.setenv("PMI_RANK", "3")
    names = "$mapreduce_map_input_file $map_input_length $mapreduce_task_ismap $mapred_task_id $my_tag ${PMI_RANK:-no}"
    job = Job(mapper=f"echo {names}; echo reporter:counter:g,n,2 >&2", reducer="cat; echo $mapreduce_task_partition")
    result = run_local(job, {"f": "b\r\na"}, params={"my.tag": "!"}, functions=1)
    assert result.parts == [b"f 4 true attempt_0_0001_m_000000_0 ! no\t\n0\n"]
    assert result.counters == {"g.n": 2}


def test_parameter_too_long_for_environment_is_named():
    with pytest.raises(InputError, match="word_list has 3,000,000 characters"):
        run_streaming("x", params={"word.list": "x" * 3_000_000})


def test_command_may_close_stdin_and_omit_final_newline():
    assert run_streaming("x\n" * 500_000, "head -n 1", "printf done") == [b"done\n"]


def test_stderr_is_echoed_and_quoted(capsys):
    with pytest.raises(JobError, match=r"exited with status 3\n  81\n(.*\n)*  100"):
        run_streaming("x", "seq 100 >&2; exit 3")
    assert capsys.readouterr().err.split() == [str(n) for n in range(1, 101)]


def test_remedy_for_grep_exit_status_works():
    with pytest.raises(JobError, match="no line matches"):
        run_streaming("x", "grep y")
    assert (
        run_streaming("x", "grep y || [ $? = 1 ]")
        == run_streaming("x", "grep y", params={"stream.non.zero.exit.is.failure": "false"})
        == [b""]
    )


@pytest.mark.parametrize("hook", ["mapper", "combiner", "reducer"])
def test_failure_in_pipeline_fails_job(hook):
    with pytest.raises(JobError, match=r"`no-such-filter` exited with status 127 in .*\n.*not found"):
        run_streaming("x", **{hook: "no-such-filter | cut -f 1"})
    assert run_streaming("x", params={"stream.non.zero.exit.is.failure": "false"}, **{hook: "false | cat"}) == [b""]


@pytest.mark.parametrize(
    "command",
    [
        "false | { cat; yes; } | head -n 1",
        "false; cat",
        "false && cat; cat",
        "false | cat\ncat",
        "(false | cat; cat) | cat",
        "{ cat; exit 1; } | cat",
        "cat | (exit 3); true",
        "exec false | cat",
        "cat <missing | cat",
        "{ cat; } <missing | cat",
        "grep x missing | cat",
        "false | grep x || [ $? = 1 ]",
        "{ grep x missing || [ $? = 1 ]; } | cat",
        "if false | cat; then cat; fi",
        'echo "$(false | cat)"',
        "echo `false`",
        "{ false | cat; } 2>/dev/null 3>&1",
        "f() { false; cat; }; f",
        "false & wait",
        "set -e; false | cat",
        "bash -c 'no-such-filter | sort'",
        r"""sh -ec "false | awk '{print \$1}'" | cat""",
        "eval 'false | cat'",
        """sh -c 'sh -c "false | cat"'""",
        "sh -c 'kill -KILL $$' | cat",
        "case x in x|y) false;; esac; cat",
        "while read line; do false; echo; done",
    ],
)
def test_failure_ignored_by_shell_fails_job(command):
    with pytest.raises(JobError, match="exited with status"):
        run_streaming("x", command)


POSIX_COMMANDS = [
    "yes | head -n 1 && echo done",
    "while :; do echo y; done | head -n 2",
    "if yes | grep -q y; then echo found; else echo missing; fi",
    "grep missing | wc -l; LC_ALL=C grep -c missing; echo $?",
    "{ false || true; } | cat; ! false; false || echo $?",
    'while read key; do [ "$key" = a ] && echo "$key"; done | sort',
    r"""awk '{ print $1 "|;" }' | sed "s/|/\"'(/" | tr \; \| # | false""",
    'n=$(expr 1 - 1); echo $((n | (2 + (1)))) ${missing:-a|b;c} "${n#"}"}" "$(echo ")" | cat)" a#b "a\\tb" $#',
    "for word in if done; do case $word in (if|fi) echo 1;; *) echo 2; esac done 2>&1 | cat",
    "cat <<'END' | cat\nfalse | it's\nEND\necho end |\n  cat \\\n  -",
    "is_a() { echo $1 | cmp -s - /dev/null; }\nif is_a b; then echo a; elif false; then :; else echo b; fi",
    "sleep 60 & kill $!; cd /; x=1; export x; (echo $x; pwd)>&1",
    """python3 -c 'while True: print(1)' | head -n 1; seq 100000 | xargs -n 1 echo | head -n 1""",
    'timeout 5 "grep" missing | cat; command -v no-such-filter && echo found; echo end',
    r"""sh -c "awk '{ print \$1 \"|\" }' | tr '|' \$0" x; eval 'y=1; echo $y | cat' """,
    "set -- a b; shift; echo `echo $1 | tr b c`; exit 0",
]
BASH_COMMANDS = [
    "[[ a < b && ( a =~ a|b ) ]] && echo yes |& cat; words=(a b); echo ${words[1]} $'it\\'s|'",
    "for ((i = 0; i < 2; i++)); do (( i )); echo $i; done; cat <(echo a | cat) <<<x; true &>/dev/null",
    "function f { echo a; }; f | cat",
]


@pytest.mark.parametrize(
    "shell, command",
    [("sh", command) for command in POSIX_COMMANDS] + [("bash", command) for command in POSIX_COMMANDS + BASH_COMMANDS],
)
def test_checks_do_not_change_command_output(shell, command, monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", partial(subprocess.Popen, executable=shell))
    expected = subprocess.run(command, shell=True, input=b"a\nb\n", capture_output=True, check=True, timeout=30).stdout
    assert run_streaming("a\nb\n", command, "NONE") == [expected]


@pytest.mark.parametrize("command", ["cat |", "(cat", 'echo "a', "cat )", "if true; then cat", "echo 'a | cat"])
def test_syntax_error_fails_job(command):
    with pytest.raises((InputError, JobError), match=r"(?i)syntax"):
        run_streaming("x", command)


def test_uncheckable_nested_pipeline_is_rejected():
    with pytest.raises(InputError, match="put it in single quotes"):
        run_streaming("x", 'sh -c "$FILTER | sort"')


def test_bytes_pass_through_and_sort_as_bytes():
    assert run_streaming(b"\xf0\t1\n\xee\x80\x80\t\xff\ncaf\xe9\t2\n") == [b"caf\xe9\t2\n\xee\x80\x80\t\xff\n\xf0\t1\n"]
    assert (
        run_streaming(b"caf\xe9\t1", encoding="latin-1")
        == run_streaming("café\t1".encode("utf-16"))
        == ["café\t1\n".encode()]
    )
    with pytest.raises(InputError, match="line 1"):
        run_streaming(b"\xef\xbb\xbf\xff")


def test_empty_partition_starts_no_command():
    assert sorted(run_streaming("k", reducer="wc -l", functions=3)) == [b"", b"", b"1\n"]


@pytest.mark.parametrize("reducer, params", [("NONE", {}), ("false", {"mapreduce.job.reduces": 0})])
def test_map_only_job_outputs_mapper_lines(reducer, params):
    assert b"".join(run_streaming("b\na\tx\n", reducer=reducer, params=params, functions=2)) == b"b\na\tx\n"


@pytest.mark.parametrize("mode", [0o755, 0o644])
def test_script_runs_by_bare_name(mode):
    Path("m.sh").write_text('#!/bin/sh\necho "$1"')
    Path("m.sh").chmod(mode)
    assert run_streaming("x", "m.sh hello") == [b"hello\t\n"]


def test_separators():
    params = {"stream.map.output.field.separator": ".", "stream.num.map.output.key.fields": 2}
    assert run_streaming("b.1.x.y\na\n", params=params) == [b"a\t\nb.1\tx.y\n"]
    params |= {"stream.reduce.input.field.separator": ":", "stream.reduce.output.field.separator": ":"}
    assert run_streaming("b.1.x:y", params=params | {"mapreduce.output.textoutputformat.separator": ","}) == [
        b"b.1,x:y\n"
    ]


def test_key_field_partitioner_uses_java_hash():
    """In Java, the hashCode of "11.11" is 46758062, of "11.12" 46758063, and of "11.14" 46758065."""
    params = DOTTED | {"mapreduce.partition.keypartitioner.options": "-k1,2", "mapreduce.job.reduces": 3}
    actual = [part.decode().split() for part in run_streaming(KEYS, params=params)]
    assert actual == [["11.12.1.1", "11.12.1.2"], [], ["11.11.4.1", "11.14.2.2", "11.14.2.3"]]


@pytest.mark.parametrize("memory", [None, 6])
@pytest.mark.parametrize(
    "options, data, expected",
    [
        ("-k2,2nr", KEYS, "11.14.2.2 11.14.2.3 11.12.1.1 11.12.1.2 11.11.4.1"),
        ("-n", "10\n9\n-2\nx\n", "-2 x 9 10"),
        ("-r", "a\nab\nb\n", "b ab a"),
        ("-k 1.2,1.2 -k2n", "xb.1\nya.10\nza.9\nw\n", "w za.9 ya.10 xb.1"),
    ],
)
def test_key_field_comparator(options, data, expected, memory):
    params = DOTTED | {"mapred.text.key.comparator.options": options}
    assert run_streaming(data, params=params, memory=memory)[0].decode().split() == expected.split()


def test_key_options_apply_to_python_hooks_beside_a_command():
    def combine_per_file(key, values):
        return [(key, context.file)]

    job = Job(mapper="cat", combiner=combine_per_file, reducer=lambda key, values: [(key, len(values))])
    params = DOTTED | {"num.key.fields.for.partition": 1, "mapreduce.partition.keycomparator.options": "-k2,2nr"}
    result = run_local(job, {"a": "x.1\nx.10\nx.1\n", "b": "x.9\nx.2\n"}, params=params, functions=5)
    assert [part for part in result.parts if part] == [b"x.10\t1\nx.9\t1\nx.2\t1\nx.1\t1\n"]
    with pytest.raises(InputError, match="only to a command's output"):
        run_local(job, {"a": "x"}, params={"mapreduce.output.textoutputformat.separator": ","})


def test_hadoop_options_that_cannot_change_the_result_are_accepted():
    params = {"mapreduce.job.name": "x", "mapred.map.tasks": 9, "mapred.output.compress": False, "my.own": 1}
    assert run_streaming("x", params=params) == [b"x\t\n"]


def test_unsupported_hadoop_options_are_rejected():
    with pytest.raises(InputError, match="different values"):
        run_streaming("x", params={"mapreduce.job.reduces": 1, "mapred.reduce.tasks": 2})
    for name, value in [
        ("mapreduce.job.partitioner.class", "com.example.Mine"),
        ("mapreduce.partition.keycomparator.options", "-k0 -t,"),
        ("mapreduce.job.reduces", "many"),
        ("textinputformat.record.delimiter", "|"),
        ("mapred.output.compress", "true"),
        ("mapreduce.input.fileinputformat.split.minsize", 1),
    ]:
        with pytest.raises(InputError):
            run_streaming("x", params={name: value})


def test_large_output_keeps_value_order_within_memory():
    lines = [f"{index % 7}\t{index}\n" for index in range(100_000)]
    mapper = "tee /dev/null; printf 'reporter:counter:g,' >&2; printf n,2 >&2"
    result = run_local(
        Job(mapper=mapper, combiner="cat", reducer="cat"), {"f": "".join(lines)}, functions=1, memory="1M"
    )
    assert result.parts == ["".join(sorted(lines, key=lambda line: line[0])).encode()]
    assert result.counters == {"g.n": 2}
