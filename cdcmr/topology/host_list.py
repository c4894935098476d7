"""Parse the list of hosts on which cdcmr starts its ranks."""

import os
import re
import socket
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import groupby

from cdcmr.errors import InputError, check_range
from cdcmr.topology.placement import MAX_NODES
from cdcmr.utils.documents import read_document
from cdcmr.utils.routes import look_up_route

LOCALHOST = "localhost"
# The slot counts of mpirun's host files are accepted and ignored: a line gives one rank, whose workers use the cores.
_HOST_LINE = re.compile(r"([A-Za-z0-9_][\w.\-]*)(?::\d+)?(?:\s+(?:max[-_])?slots\s*=\s*\d+)*", re.ASCII)


def parse_hosts(file_or_hosts: str | os.PathLike[str] | Iterable[str]) -> tuple[str, ...]:
    """Return the hosts that a file lists, one on each line, or those of a list.

    >>> parse_hosts(["alpha  # the fast one", "", "beta:8", "10.0.0.3 slots=8"])
    ('alpha', 'beta', '10.0.0.3')
    """
    if file_or_hosts == ():
        return ()
    if isinstance(file_or_hosts, str | os.PathLike):
        source, lines = f"{file_or_hosts}, line", read_document(file_or_hosts).splitlines()
    else:
        source, lines = "hosts, item", [str(host) for host in file_or_hosts]
    hosts = []
    for line_number, line in enumerate(lines, 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        if not (match := _HOST_LINE.fullmatch(text)):
            remedy = "set the user in ~/.ssh/config" if "@" in text else "write one name or IPv4 address on each line"
            raise InputError(f"{source} {line_number}: {text[:80]!r} is not a host; {remedy}")
        hosts.append(match[1])
    check_range("the number of hosts", len(hosts), 1, MAX_NODES)
    # mpiexec gives a host's ranks consecutive numbers.
    runs = Counter(host for host, _ in groupby(LOCALHOST if is_this_host(host) else host for host in hosts))
    if len(runs) < runs.total():
        host = max(runs, key=runs.__getitem__)
        raise InputError(f"the host {host} is listed twice, with others between; put its lines together")
    return tuple(hosts)


def is_this_host(host: str) -> bool:
    """Return True if `host` is this host's short or qualified name, or the IPv4 address of one of its interfaces."""
    host, local_name = host.lower(), socket.gethostname().lower()
    if host in (LOCALHOST, "127.0.0.1", local_name):
        return True
    # Any other name may be an alias in ~/.ssh/config, so it is not resolved.
    if re.fullmatch(r"[\d.]+", host) or host.partition(".")[0] == local_name.partition(".")[0]:
        with suppress(OSError, UnicodeError):
            source_address, address = look_up_route(host)
            is_loopback_alias = address != host and address.startswith("127.")  # as in Debian's /etc/hosts
            return is_loopback_alias or address == source_address
    return False
