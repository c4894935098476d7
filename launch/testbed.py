#!/usr/bin/env python3
"""Run a command on K test hosts, one MPICH rank each, joined by shaped links.

    launch/testbed.py --hosts 6 --link shared --rate 100mbit -- cdcmr run ... --transport multicast
    launch/testbed.py --network hub.yaml -- cdcmr run ... --placement p.yaml --network hub.yaml

The hosts are network namespaces on bridges. All of it lives in private namespaces with no link
to the outside, which the kernel removes, with every process in them, when this command ends.
Needs iproute2, nftables for the faults, and either root or unprivileged user namespaces.
A network with `delay` needs the kernel's netem, or else wirefilter and access to /dev/net/tun.
"""

import argparse
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from functools import cache
from itertools import pairwise
from math import inf
from pathlib import Path

from cdcmr import InputError
from cdcmr.runtime.layout import load_network, load_placement
from cdcmr.topology.network import Network, Rates
from cdcmr.utils.units import parse_rate

UNAVAILABLE_STATUS = 77  # exit status when this machine cannot make the test bed
MAX_HOSTS = 250
INSIDE_VARIABLE = "CDCMR_TESTBED_INSIDE"
LINKS = {
    "shared": "all frames share the rate, multicast too (the default)",
    "uplink": "each host sends at the rate",
    "switch": "each host sends and receives at the rate",
}
FAULTS = {"loss": "drop", "corrupt": "change a byte of", "duplicate": "repeat", "reorder": "delay"}
# A delay queue must hold the bandwidth-delay product without drops. This is the maximum in recent kernels.
DELAY_QUEUE_PACKETS = 32_767
BURST_BYTES = 72 * 1024  # a link's token bucket: the largest packet of segmentation offload
MULTICAST_BURST_SECONDS = 0.01  # a smaller bucket, or a short message would bypass the multicast rate limit
FRAME_BYTES = 1600
IS_MULTICAST = "protocol ip u32 match ip dst 224.0.0.0/4"
ACTIONS_PER_FILTER = 16  # near the size limit of a tc request
WIREFILTER_TIMEOUT_SECONDS = 10  # for wirefilter to attach to its tap devices

# Ranks must talk over their links, although they share a kernel.
MPICH_OVER_TCP = {"MPIR_CVAR_NOLOCAL": "1", "UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0", "FI_PROVIDER": "tcp"}
ENTER_HOST = 'exec ip netns exec "host$PMI_RANK" unshare --uts sh -c \'hostname "host$PMI_RANK"; exec "$@"\' - "$@"'


def parse_percent(text: str) -> float:
    if not (float(text) == 0 or 0.01 <= float(text) <= 100):
        raise argparse.ArgumentTypeError(f"must be 0, or from 0.01 to 100, not {text}")
    return float(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--hosts", type=int, choices=range(1, MAX_HOSTS + 1), metavar="K", help="default: the placement's nodes")
    add("--network", metavar="FILE", help="build the network that this file describes, instead of --link")
    add("--placement", metavar="FILE", help="whose node names --network uses (default: the command's)")
    add("--link", choices=LINKS, help="; ".join(f"{name}: {description}" for name, description in LINKS.items()))
    add("--rate", help="of --link, as tc writes it (default 100mbit)")
    add(
        "--snooping",
        type=float,
        metavar="SECONDS",
        help="the switch snoops IGMP with no querier, "
        "and a membership expires after this time; with 0 it floods instead, as Linux does",
    )
    add("--queue", default="200ms", help="how much each link buffers (default 200ms)")
    for name, verb in FAULTS.items():
        add(
            f"--{name}",
            type=parse_percent,
            default=0,
            metavar="PERCENT",
            help=f"{verb} this share of the UDP datagrams",
        )
    add(
        "--login",
        metavar="DIR",
        help="run the command once, on host0. Each host has an sshd, and sees only DIR/hostK as DIR",
    )
    add("command", nargs="+")
    options = parser.parse_args()
    if options.corrupt and os.geteuid():
        parser.error("--corrupt needs root: the kernel lets no user namespace rewrite packets")
    if options.login and os.geteuid():
        parser.error("--login needs root, as sshd does")
    if options.network and (options.link or options.rate):
        parser.error("--network gives all rates, and cannot go with --link or --rate")
    try:
        options.network = load_testbed_network(options)
    except InputError as error:
        parser.error(str(error))
    return options


def load_testbed_network(options: argparse.Namespace) -> Network:
    arguments = [part for word in options.command for part in word.split("=", 1)]
    command_placement = dict(pairwise(arguments)).get("--placement") if options.network else None
    if placement := options.placement or command_placement:
        names = [node.name for node in load_placement(placement).nodes]
    else:
        names = [f"node{rank}" for rank in range(options.hosts or 0)]
    if not 0 < len(names) <= MAX_HOSTS or options.hosts not in (None, len(names)):
        raise InputError(f"give --hosts, or a placement with as many nodes as there are hosts, up to {MAX_HOSTS}")
    if options.network:
        return load_network(options.network, names)
    rate = parse_tc_rate(options.rate or "100mbit")
    rates = {"uplink": Rates(up=rate), "switch": Rates(rate, rate)}.get(options.link)
    return Network(tuple(names), (rates or Rates(),) * len(names), inf if rates else rate, multicast=True)


def parse_tc_rate(text: str) -> float:
    """Parse a rate in tc's syntax, which also allows bare bits, `bps` for bytes, and binary prefixes."""
    if not (match := re.fullmatch(r"([\d.]+)(?:([kmgt])(i?))?(bit|bps)?", text.lower())):
        return parse_rate(text)
    scale = (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ") * (8 if match[4] == "bps" else 1)
    return scale * parse_rate(f"{match[1]}bit")


def run_batch(program: str, script: list[str], host: str | None = None) -> None:
    command = [program, "-f" if program == "nft" else "-batch", "-"]
    if host:
        command = ["ip", "netns", "exec", host, *command] if program == "nft" else [program, "-n", host, *command[1:]]
    subprocess.run(command, input="\n".join(script), text=True, check=True)


def build_network(options: argparse.Namespace) -> None:
    network = options.network

    def limit_rate(device: str, rate: float, host: str | None = None, burst: float = BURST_BYTES) -> None:
        if rate < inf:
            bucket = f"rate {8 * rate:.0f}bit burst {burst:.0f} latency {options.queue}"
            run_batch("tc", [f"qdisc add dev {device} root tbf {bucket}"], host)

    subprocess.run(["mount", "-t", "tmpfs", "testbed", "/run"], check=True)  # where `ip netns` keeps its names
    # Concurrent test beds cannot see each other's processes, so each would take the others' segments for orphans.
    subprocess.run(["mount", "-t", "tmpfs", "testbed", "/dev/shm"], check=True)
    run_batch("ip", ["link set lo up", *build_switch_commands("hub", options.snooping)])
    if network.shared < inf:
        run_batch("ip", ["link add medium up type ifb"])
        limit_rate("medium", network.shared)
    if has_slow_multicast(network):
        run_batch("ip", ["link add basic-rate up type ifb"])
        burst = min(BURST_BYTES, 2 * FRAME_BYTES + MULTICAST_BURST_SECONDS * network.multicast_rate)
        limit_rate("basic-rate", network.multicast_rate, burst=burst)
        if network.shared < inf:
            emulate_multicast_airtime(int(network.multicast_airtime))
    switches = {}
    for number, (nodes, rates) in enumerate(network.groups):
        rack, out, into = (f"{name}{number}" for name in ("rack", "out", "into"))
        trunk = [f"link add {into} up master hub type veth peer name {out}", f"link set {out} up master {rack}"]
        run_batch("ip", [*build_switch_commands(rack, options.snooping), *trunk])
        limit_rate(out, rates.up)
        limit_rate(into, rates.down)
        switches |= dict.fromkeys(nodes, rack)
    # With offload a whole burst crosses a virtual link as one packet. Faults must hit single datagrams.
    offload = "gso_max_segs 1" if any(getattr(options, name) for name in FAULTS) else ""
    ports = add_hosts(network, switches)
    redirect_ingress(ports, network)
    if not network.multicast or options.snooping:
        run_batch("bridge", [f"link set dev {port} mcast_flood off" for port in ports])
    for rank, rates in enumerate(network.rates):
        host = f"host{rank}"
        run_batch(
            "ip", [f"address add 10.77.0.{rank + 1}/24 dev eth0", f"link set eth0 up {offload}", "link set lo up"], host
        )
        limit_rate("eth0", rates.up, host)
        limit_rate(f"port{rank}", rates.down)
        if options.loss or options.corrupt:
            rules = [make_random_rule(options.loss, "drop"), make_random_rule(options.corrupt, "@th,400,8 set 0x55")]
            run_batch("nft", make_nft_chain("ip", "input", "", rules), host)
    if options.duplicate or options.reorder:
        add_reordering_path(options, ports)
    if network.delays:
        add_static_arp_entries(len(network.names))


def add_hosts(network: Network, switches: dict[int, str]) -> list[str]:
    """Create the hosts, and return the devices by which their frames enter their `switches`, by default the hub."""
    commands, ports = [], []
    for rank in range(len(network.names)):
        host, port, switch = f"host{rank}", f"port{rank}", switches.get(rank, "hub")
        if delay := network.get_delay(rank):
            switch = add_delay(rank, delay, switch)
        commands += [f"netns add {host}", f"link add {port} up master {switch} type veth peer name eth0 netns {host}"]
        ports.append(f"far{rank}" if delay else port)
    run_batch("ip", commands)
    return ports


def add_delay(rank: int, seconds: float, switch: str) -> str:
    """Return a new bridge for one host, with a delay of `seconds` to `switch` in each direction."""
    side, near, far = (f"{name}{rank}" for name in ("side", "near", "far"))
    run_batch("ip", build_switch_commands(side, None))
    if has_netem():
        run_batch("ip", [f"link add {near} type veth peer name {far}"])
        netem = f"root netem delay {seconds * 1e6:.0f}us limit {DELAY_QUEUE_PACKETS}"
        run_batch("tc", [f"qdisc add dev {device} {netem}" for device in (near, far)])
    else:
        start_wirefilter(near, far, seconds)
    run_batch("ip", [f"link set {near} up master {side}", f"link set {far} up master {switch}"])
    return side


@cache
def has_netem() -> bool:
    if subprocess.run(["tc", "qdisc", "add", "dev", "lo", "root", "netem"], capture_output=True).returncode:
        return False
    run_batch("tc", ["qdisc delete dev lo root"])
    return True


def start_wirefilter(near: str, far: str, seconds: float) -> None:
    """Make two tap devices, and delay the frames between them in user space. The processes end with the test bed."""
    if not (shutil.which("wirefilter") and os.access("/dev/net/tun", os.W_OK)):
        print(
            "testbed: this kernel has no netem, so `delay` needs access to /dev/net/tun, "
            "and wirefilter (Debian's vde-wirefilter)",
            file=sys.stderr,
        )
        sys.exit(UNAVAILABLE_STATUS)
    for tap in (near, far):
        run_batch("ip", [f"tuntap add {tap} mode tap", f"link set {tap} up txqueuelen {DELAY_QUEUE_PACKETS}"])
    # wirefilter joins two plugs, and the name of the first can have no colon. An empty name means the default plug,
    # which a file in the home directory names. A vde_switch in between would drop frames whenever cores are busy.
    home = Path("/run", near)
    (home / ".vde2").mkdir(parents=True)
    (home / ".vde2/default.switch").write_text(f"tap://{near}\n")
    console, _ = os.pipe()  # wirefilter ends when its input does, so the other end stays open
    command = ["wirefilter", "-v", f":tap://{far}", "-d", f"{seconds * 1000:f}"]
    wirefilter = subprocess.Popen(
        command,
        stdin=console,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        env=os.environ | {"HOME": str(home)},
    )
    deadline = time.monotonic() + WIREFILTER_TIMEOUT_SECONDS
    while b"LOWER_UP" not in subprocess.check_output(["ip", "link", "show", far]):
        if wirefilter.poll() is not None or time.monotonic() > deadline:
            raise OSError(f"`{' '.join(command)}` did not start")
        time.sleep(0.005)


def add_static_arp_entries(hosts: int) -> None:
    """Give each host the others' hardware addresses, since ARP would add a round trip to each first contact."""
    addresses = [f"02:00:00:00:00:{rank:02x}" for rank in range(hosts)]
    for rank, host_address in enumerate(addresses):
        entries = [
            f"neighbour replace 10.77.0.{other + 1} lladdr {address} dev eth0 nud permanent"
            for other, address in enumerate(addresses)
            if other != rank
        ]
        run_batch("ip", [f"link set eth0 address {host_address}", *entries], f"host{rank}")


def build_switch_commands(name: str, snooping: float | None) -> list[str]:
    """Return the `ip` commands that create the bridge `name`, whose group memberships expire after `snooping` seconds.

    Linux floods while it knows of no querier. So the bridge is its own querier, but never sends a query.
    """
    if not snooping:
        return [f"link add {name} up type bridge mcast_snooping {int(snooping is not None)} mcast_querier 0"]
    never = 10**8  # all in hundredths of a second
    timers = f"mcast_query_interval {never} mcast_startup_query_interval {never} mcast_query_response_interval 1"
    return [
        f"link add {name} type bridge mcast_snooping 1 {timers} mcast_membership_interval {100 * snooping:.0f}",
        f"link set {name} up type bridge mcast_querier 1",
    ]


def has_slow_multicast(network: Network) -> bool:
    return network.multicast_rate < network.shared


def redirect_ingress(ports: list[str], network: Network) -> None:
    """Redirect the frames that enter by `ports` through the multicast queue or the shared medium, if there is one."""
    queues = {IS_MULTICAST: "basic-rate"} if has_slow_multicast(network) else {}
    if network.shared < inf:
        queues["u32 match u32 0 0"] = "medium"
    filters = [
        f"filter add dev {port} ingress priority {priority} {frames} action mirred egress redirect dev {queue}"
        for port in ports
        for priority, (frames, queue) in enumerate(queues.items(), 1)
    ]
    if filters:
        run_batch("tc", [*(f"qdisc add dev {port} ingress" for port in ports), *filters])


def emulate_multicast_airtime(copies: int) -> None:
    """Make each multicast frame occupy the medium for as long as `copies` unicast frames.

    tc cannot weigh frames. So a port of the switch receives every multicast, and mirrors it into the medium
    `copies` times. The medium drops mirrored frames when it dequeues them.
    """
    run_batch("ip", ["link add listener up master hub type veth peer name airtime", "link set airtime up"])
    run_batch("bridge", ["link set dev listener learning off flood off mcast_router 2"])
    mirror = "action mirred egress mirror dev medium"
    filters = [
        f"filter add dev airtime ingress priority {1 + first_copy} {IS_MULTICAST} "
        f"{' '.join([mirror] * min(ACTIONS_PER_FILTER, copies - first_copy))} continue"
        for first_copy in range(0, copies, ACTIONS_PER_FILTER)
    ]
    run_batch("tc", ["qdisc add dev airtime ingress", *filters])


def add_reordering_path(options: argparse.Namespace, ports: list[str]) -> None:
    """Add a slow path back into the bridge, on which datagrams are overtaken. It needs no netem."""
    run_batch("ip", ["link add rejoin up master hub type veth peer name detour", "link set detour up"])
    run_batch("bridge", ["link set dev rejoin learning off flood off mcast_flood off"])
    run_batch("tc", ["qdisc add dev detour root tbf rate 10mbit burst 1600 latency 100ms"])
    rules = [make_random_rule(options.duplicate, "dup to detour"), make_random_rule(options.reorder, "fwd to detour")]
    queues = ["ip daddr 224.0.0.0/4 fwd to basic-rate"] if has_slow_multicast(options.network) else []
    queues += ["fwd to medium"] if options.network.shared < inf else []
    if queues:  # frames that tc diverts bypass nftables, so here nftables diverts them
        run_batch("tc", [f"qdisc delete dev {port} ingress" for port in ports])
        rules += queues
        redirect_ingress(["rejoin"], options.network)
    run_batch("nft", make_nft_chain("netdev", "ingress", f"devices = {{ {', '.join(ports)} }}", rules))


def make_random_rule(percent: float, action: str) -> str:
    return f"ip protocol udp numgen random mod 10000 <= {round(percent * 100) - 1} {action}" if percent else ""


def make_nft_chain(family: str, hook: str, location: str, rules: list[str]) -> list[str]:
    return [
        f"table {family} faults {{ chain faults {{",
        f"type filter hook {hook} {location} priority 0",
        *rules,
        "}",
        "}",
    ]


def run_with_sshd(options: argparse.Namespace) -> int:
    """Give each host a name, a private directory, a temporary one, and an sshd with a key for this test bed alone."""
    directory, hosts = os.path.abspath(options.login), [f"host{rank}" for rank in range(len(options.network.names))]
    os.mkdir("/run/sshd")
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", "/run/key"], check=True)
    settings = {
        "/etc/hosts": ["127.0.0.1 localhost", *(f"10.77.0.{k + 1} {host}" for k, host in enumerate(hosts))],
        "/etc/ssh/ssh_config": [
            "IdentityFile /run/key",
            "UserKnownHostsFile /dev/null",
            "StrictHostKeyChecking no",
            "LogLevel error",
        ],
        "/etc/ssh/sshd_config": [
            "HostKey /run/key",
            "AuthorizedKeysFile /run/key.pub",
            "PasswordAuthentication no",
            "StrictModes no",
        ],
    }
    for path, lines in settings.items():
        Path("/run", os.path.basename(path)).write_text("\n".join([*lines, ""]))
        subprocess.run(["mount", "--bind", f"/run/{os.path.basename(path)}", path], check=True)

    def run_on_host(host: str, *command: str) -> int:
        os.makedirs(os.path.join(directory, host), exist_ok=True)
        enter = 'hostname "$0"; mount --bind "$1/$0" "$1"; cd "$1"; shift; exec "$@"'
        full_command = ["ip", "netns", "exec", host, "unshare", "--uts", "sh", "-ec", enter, host, directory, *command]
        return subprocess.run(full_command, env=os.environ | MPICH_OVER_TCP).returncode

    def start_sshd(host: str) -> int:
        os.mkdir(temporary := f"/run/tmp-{host}")
        return run_on_host(host, "/usr/sbin/sshd", "-o", "PidFile=none", "-o", f"SetEnv=TMPDIR={temporary}")

    return any(map(start_sshd, hosts)) or run_on_host(hosts[0], "env", f"TMPDIR=/run/tmp-{hosts[0]}", *options.command)


def main() -> int:
    options = parse_arguments()
    if os.environ.pop(INSIDE_VARIABLE, None) != "1" or os.getpid() != 1:
        unshare_command = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        unshare_command += ["--user", "--map-root-user"] if os.geteuid() else []
        if not shutil.which("unshare") or subprocess.run([*unshare_command, "true"]).returncode:
            print("testbed: this machine does not permit creating namespaces", file=sys.stderr)
            return UNAVAILABLE_STATUS
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda number, frame: sys.exit(128 + number))
        # An exception makes `run` kill unshare, which kills every process in the namespaces.
        return subprocess.run(
            [*unshare_command, sys.executable, *sys.argv], env=os.environ | {INSIDE_VARIABLE: "1"}
        ).returncode

    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin", "/sbin"])
    try:
        build_network(options)
    except (OSError, subprocess.CalledProcessError) as error:
        print(
            f"testbed: cannot build the network (it needs iproute2, and nftables for faults): {error}", file=sys.stderr
        )
        return 1
    if options.login:
        return run_with_sshd(options)
    launch = ["mpiexec", "-n", str(len(options.network.names)), "sh", "-c", ENTER_HOST, "-", *options.command]
    return subprocess.run(launch, env=os.environ | MPICH_OVER_TCP).returncode


if __name__ == "__main__":
    sys.exit(main())
