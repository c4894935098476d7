"""The proxy of a remote agent, with a script in place of ssh."""

import os
import time
from contextlib import closing
from pathlib import Path

import pytest

from cdcmr import InputError
from cdcmr.launcher.ssh import SshAgentProxy
from cdcmr.runtime.protocol import Shutdown
from cdcmr.utils.channel import wait_readable


def start_proxy(monkeypatch, script):
    Path("ssh").write_text(f"#!/bin/bash\n{script}\n")
    Path("ssh").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    return closing(SshAgentProxy("alpha", heartbeat_timeout=60))


def execute_command(proxy):
    proxy.handle_command(Shutdown.KILL)
    deadline = time.monotonic() + 60
    while proxy.is_busy and time.monotonic() < deadline:
        wait_readable(proxy.get_readables(), 0.1)
        proxy.poll_events()


def test_login_output_is_skipped(monkeypatch):
    script = 'printf "Welcome\\nno newline"; SSH_CONNECTION="127.0.0.9 1 127.0.0.1 22" exec sh -c "${@: -1}"'
    with start_proxy(monkeypatch, script) as proxy:
        execute_command(proxy)
        assert (proxy.is_busy, proxy.failure, proxy.driver_address) == (False, None, "127.0.0.9")


@pytest.mark.parametrize(
    "script, message",
    [("echo 'cdcmr agent 0.0.1'", r"alpha has cdcmr 0\.0\.1,"), ("echo missing >&2; exit 127", r"cdcmr \(missing\)")],
)
def test_host_without_this_version_is_reported(monkeypatch, script, message):
    with start_proxy(monkeypatch, script) as proxy, pytest.raises(InputError, match=message):
        execute_command(proxy)
