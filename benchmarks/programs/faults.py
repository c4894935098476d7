"""Inject faults into a node of a run that this process has started."""

import os
import signal
import subprocess
from contextlib import suppress

import psutil

Process = psutil.Process


def find_node_processes(launcher: Process, rank: int, host: str | None) -> list[Process]:
    """Return all processes on test-bed `host` except its sshd listener, or those of `rank` if `host` is None."""
    processes = []
    if host:
        pids = subprocess.run(["ip", "netns", "pids", host], capture_output=True, text=True, check=True).stdout.split()
        for pid in map(int, pids):
            with suppress(psutil.Error):
                processes += [] if "[listener]" in " ".join(Process(pid).cmdline()) else [Process(pid)]
        return processes
    with suppress(psutil.Error):
        for process in launcher.children(recursive=True):
            with suppress(psutil.Error):
                processes += [process] if process.name() == f"cdcmr-rank-{rank}" else []
    return processes


def select_rank_process(processes: list[Process]) -> list[Process]:
    """Return the rank's process, which is the first child of its supervisor."""
    for process in processes:
        with suppress(psutil.Error):
            if process.name().startswith("cdcmr-rank") and process.parent().name() != process.name():
                return sorted(process.children(), key=Process.create_time)[:1] or [process]
    return []


def send_signal(processes: list[Process], signal_number: signal.Signals) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(signal_number)


def set_link_state(host: str, is_up: bool) -> None:
    """Attach `host` to the bridge, which is in the namespace of PID 1, or detach it. Requires a test bed's host0."""
    assert os.environ.get("UCX_NET_DEVICES") == "eth0" and "testbed" in " ".join(Process(1).cmdline())
    state = ["master", "hub"] if is_up else ["nomaster"]
    subprocess.run(["nsenter", "-t", "1", "-n", "ip", "link", "set", host.replace("host", "port"), *state], check=True)
