"""Run one Streaming command in `sh`, and detect a failure of any command in it.

The shell's exit status is only that of its last command, so each command is wrapped in a check that logs its failure.
"""

import errno
import fcntl
import io
import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress

from cdcmr.errors import InputError, JobError
from cdcmr.io.text import MAX_LINE_LENGTH
from cdcmr.job.context import context
from cdcmr.job.streaming.shell_parser import find_unchecked_commands, unquote_word
from cdcmr.utils.processes import kill_process_tree, strip_launcher_variables

BLOCK_BYTES = 1 << 18  # of input or output: enough that the work for each block is negligible
PIPE_BYTES = 1 << 16  # the capacity of a pipe
STDERR_TAIL_LINES = 20  # quoted when a command fails: enough for a short traceback
SHEBANG_BYTES = 256  # Linux reads no more of a `#!` line
GREP_NO_MATCH = 1  # grep's exit status if no line matches
MIN_LOG_DESCRIPTOR = 10  # a command line may redirect the descriptors up to 9
SIGPIPE_STATUS = 128 + signal.SIGPIPE
LOG_RECORD_BYTES = 64  # enough for an exit status and a command's index

_COUNTER_LINE = re.compile(r"reporter:counter:([^,]*),([^,]*),\s*([-+]?\d+)")
_IDENTITY_CLASS = re.compile(r"org\.apache\.hadoop\.\S+\.Identity(Mapper|Reducer)")

# A shell function. Its arguments are an exit status, the command's index, whether status 1 is a result, and whether a
# `|` follows. It preserves `$?`. Python and xargs report a closed pipe by status 1, 120 or 125, so `echo` tests the
# pipe.
_CHECK_FUNCTION = (
    "_cdcmr_check() {{ case $1,$3,$4 in 0,*|{sigpipe_status},*|1,1,*) return $1;; "
    "1,0,1|12[05],?,1) (echo) 2>/dev/null || return $1;; esac; echo $1 $2 >>/dev/fd/{descriptor}; return $1; }}; "
)


def get_base_environment() -> dict[str, str]:
    """Return the environment of a command, before the variables of its job and task."""
    environment = strip_launcher_variables(os.environ)
    return environment | {"PATH": os.pathsep.join([environment.get("PATH", os.defpath), os.getcwd()])}


class Command:
    """A command line, prepared to run any number of times. It must be closed.

    With `is_checked`, a check follows each command in it, and logs a failure to an unnamed file.
    """

    def __init__(self, line: str, is_checked: bool) -> None:
        self._line, self._is_checked = line, is_checked
        self._descriptors: list[int] = []  # that the shell must inherit
        self._command_texts: list[str] = []
        resolved_line = _resolve_command(line)
        self._script = self._insert_checks(resolved_line) if is_checked else resolved_line

    def run(self, input_blocks: Iterable[bytes], environment: Mapping[str, str]) -> Iterator[bytes]:
        """Write `input_blocks` to its standard input, and yield its output in blocks of whole lines."""
        stderr_tail = deque[str](maxlen=STDERR_TAIL_LINES)
        with _start_shell(self._script, self._descriptors, environment) as process:
            try:
                yield from _join_lines(_communicate(process, iter(input_blocks), stderr_tail), self._line)
                process.wait()
            finally:
                if process.poll() is None:
                    kill_process_tree(process.pid)
        if self._is_checked:
            self._check_status(process.returncode, stderr_tail)

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _check_status(self, status: int, stderr_tail: Iterable[str]) -> None:
        """Raise JobError for the first command that has logged a failure, or else for the shell's exit `status`."""
        if self._descriptors and (fields := os.pread(self._descriptors[0], LOG_RECORD_BYTES, 0).split()):
            status, text = int(fields[0]), self._command_texts[int(fields[1])]
            if text != self._line.strip():
                message = f"`{text}` exited with status {status} in the command `{self._line}`"
                remedy = "if that status is no failure, write `{ COMMAND || true; }` in its place"
                raise JobError("\n  ".join([message, *stderr_tail, remedy]))
        if status:
            lines = [f"the command `{self._line}` exited with status {status}", *stderr_tail]
            if status == GREP_NO_MATCH and re.search(r"\b([efz]?grep|rg)\b", self._line):
                lines.append("grep does so when no line matches; add `|| [ $? = 1 ]`")
            raise JobError("\n  ".join(lines))

    def _insert_checks(self, line: str) -> str:
        """Return `line` with each command wrapped in a group that calls the check function."""
        commands = find_unchecked_commands(line)
        if not any(command.script_word or command.end - command.start < len(line.strip()) for command in commands):
            return line
        edits = []  # each replaces a range of `line`
        for command in commands:
            index = len(self._command_texts)
            self._command_texts.append(line[command.start : command.end])
            # The subshell keeps `exit` and `exec` from skipping the check.
            opener, closer = ("( ", " )") if command.is_in_pipeline else ("", "")
            separator = ";" if command.is_compound else " ||"  # `||` would disable `set -e` in a compound command
            check = f"_cdcmr_check $? {index} {command.is_predicate:d} {command.is_status_discarded:d}"
            edits.append((command.start, command.start, f"{{ {opener}"))
            edits.append((command.end, command.end, f"{closer}{separator} {check}; }}"))
            if word := command.script_word:
                if (script := unquote_word(word)) is not None:
                    start = line.rindex(word, command.start, command.end)
                    edits.append((start, start + len(word), shlex.quote(self._insert_checks(script))))
                elif word.startswith('"') and "|" in word.replace("||", "") and not word.startswith('"$('):
                    raise InputError(f"cannot check the pipeline {word} for failures; put it in single quotes")
        for start, end, text in sorted(edits, reverse=True):
            line = line[:start] + text + line[end:]
        if not self._descriptors:
            with tempfile.TemporaryFile() as log:
                self._descriptors.append(fcntl.fcntl(log, fcntl.F_DUPFD_CLOEXEC, MIN_LOG_DESCRIPTOR))
        return _CHECK_FUNCTION.format(sigpipe_status=SIGPIPE_STATUS, descriptor=self._descriptors[0]) + line


def _communicate(process: subprocess.Popen[bytes], input_blocks: Iterator[bytes], tail: deque[str]) -> Iterator[bytes]:
    """Serve the three pipes of `process` until all are closed. Yield its output, and log its errors to `tail`."""
    assert process.stdin and process.stdout and process.stderr
    stdin, stdout, stderr = process.stdin.fileno(), process.stdout.fileno(), process.stderr.fileno()
    os.set_blocking(stdin, False)
    poller, open_count, unwritten, unlogged = select.poll(), 3, memoryview(b""), bytearray()
    for descriptor, event in (stdin, select.POLLOUT), (stdout, select.POLLIN), (stderr, select.POLLIN):
        poller.register(descriptor, event)
    while open_count:
        for descriptor in dict(poller.poll()):
            if descriptor == stdin:
                with suppress(StopIteration, BrokenPipeError):  # a command such as `head` may stop reading
                    unwritten = unwritten or memoryview(next(input_blocks))
                    unwritten = unwritten[os.write(stdin, unwritten) :]
                    continue
                process.stdin.close()
            elif data := os.read(descriptor, PIPE_BYTES):
                if descriptor == stdout:
                    yield data
                    continue
                unlogged += data
                if b"\n" in data:
                    lines, _, unlogged = unlogged.rpartition(b"\n")
                    _log_stderr(bytes(lines) + b"\n", tail)
                continue
            poller.unregister(descriptor)
            open_count -= 1
    _log_stderr(bytes(unlogged), tail)


def _join_lines(chunks: Iterable[bytes], command: str) -> Iterator[bytes]:
    """Yield blocks of whole lines. They do not depend on the sizes of `chunks`, which differ between replicas."""
    pending = bytearray()
    for chunk in chunks:
        search_start = max(BLOCK_BYTES, len(pending))
        pending += chunk
        if size := pending.find(b"\n", search_start) + 1:
            yield bytes(pending[:size])
            del pending[:size]
        elif len(pending) > BLOCK_BYTES + MAX_LINE_LENGTH:
            raise JobError(f"the command `{command}` printed over {MAX_LINE_LENGTH:,} bytes, the limit for one line")
    if pending:
        yield bytes(pending if pending.endswith(b"\n") else pending + b"\n")


def _start_shell(script: str, descriptors: list[int], environment: Mapping[str, str]) -> "subprocess.Popen[bytes]":
    PIPE = subprocess.PIPE
    try:
        return subprocess.Popen(
            script, shell=True, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=environment, pass_fds=descriptors
        )
    except OSError as error:
        if error.errno != errno.E2BIG:
            raise
        longest = max(environment, key=lambda name: len(environment[name]))
        raise InputError(
            "a Streaming command gets its parameters as environment variables, and these are too long; "
            f"{longest} has {len(environment[longest]):,} characters, so put it into a file"
        ) from None


def _resolve_command(command: str) -> str:
    """Return the shell command to run in place of the one given.

    Hadoop's identity classes become `cat`. Hadoop also makes a job's script executable. Here the file's mode is
    left unchanged, and its interpreter is prepended instead.
    """
    if _IDENTITY_CLASS.fullmatch(command):
        return "cat"
    with suppress(ValueError, IndexError, OSError):
        program = shlex.split(command)[0]
        if os.path.isfile(program) and not shutil.which(program) and not os.access(program, os.X_OK):
            with open(program, "rb") as script:
                first_line = script.readline(SHEBANG_BYTES).decode()
            interpreter = first_line.removeprefix("#!").strip() if first_line.startswith("#!") else "sh"
            return f"{interpreter} {command}"
    return command


def _log_stderr(data: bytes, tail: deque[str]) -> None:
    """Sum Hadoop's counter lines and drop its status lines. Echo all others, and append them to `tail`."""
    for line in (raw.decode(errors="backslashreplace").rstrip() for raw in io.BytesIO(data)):
        if counter := _COUNTER_LINE.fullmatch(line):
            context.count(f"{counter[1]}.{counter[2]}", int(counter[3]))
        elif not line.startswith("reporter:status:"):
            tail.append(line)
            with suppress(OSError, ValueError):  # our stderr is closed, but the command must not block
                print(f"{line}\n", end="", file=sys.stderr, flush=True)
