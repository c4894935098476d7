"""Real multicast. It runs only inside the test bed's namespaces, which have no link to the outside."""

import json
import os
import re
import shutil
import sys
from collections import Counter
from functools import cache
from math import inf
from pathlib import Path

import pytest
from helpers import (
    CDCMR,
    PROGRAMS,
    ROOT,
    TESTBED,
    TESTBED_UNAVAILABLE_STATUS,
    count_input_words,
    measure_medians,
    read_word_counts,
    require_testbed,
    run_subprocess,
    split_arguments,
)

from cdcmr import tera
from cdcmr.topology import network_file

pytestmark = pytest.mark.slow

MULTICAST_FLAGS = "--output out --report report.json --transport multicast"


@cache
def get_skip_reason():
    if missing := [
        tool for tool in ("ip", "tc", "nft") if not shutil.which(tool) and not Path("/usr/sbin", tool).exists()
    ]:
        return f"the test bed cannot make its namespaces without {', '.join(missing)}"
    process = run_subprocess([*TESTBED, "--hosts", "1", "true"], status=None)
    return process.stderr if process.returncode == TESTBED_UNAVAILABLE_STATUS else None


@pytest.fixture(autouse=True)
def require_namespaces(monkeypatch):
    require_testbed(monkeypatch, get_skip_reason)


def run_on_testbed(testbed_flags, *command, status=0):
    return run_subprocess([*TESTBED, *split_arguments(testbed_flags, "--", *command)], status=status)


def run_terasort(testbed_flags, *flags, records=60_000):
    tera.generate("data", records, 1)
    run_on_testbed(testbed_flags, Path(CDCMR), "run terasort --input data", *flags)
    assert tera.validate("out") == (records, tera.checksum(Path("data/part-00000").read_bytes()))
    return json.loads(Path("report.json").read_text())["bytes"]


@pytest.mark.parametrize("link", ["shared", "uplink", "switch"])
def test_each_message_crosses_the_wire_once(link):
    byte_counts = run_terasort(f"--hosts 4 --link {link}", MULTICAST_FLAGS, "--replicas 3", records=200_000)
    # Receiver reports add overhead, more so on a busy host. Without multicast, the bytes would triple.
    assert (
        byte_counts["broadcast"]
        < byte_counts["interface"] - byte_counts["repair"]
        < 1.4 * byte_counts["broadcast"]
        < byte_counts["delivered"] / 2
    )


def test_over_mpi_the_wire_carries_the_delivered_bytes():
    byte_counts = run_terasort("--hosts 4", "--output out --report report.json --replicas 3")
    assert byte_counts["interface"] > byte_counts["delivered"] > 2.9 * byte_counts["broadcast"]


@pytest.mark.parametrize("fault", ["--loss 10", "--corrupt 5", "--loss 1 --duplicate 5 --reorder 5"])
def test_faults_on_the_wire_are_repaired(fault):
    if "corrupt" in fault and os.geteuid():
        pytest.skip("only root may rewrite packets")
    flags = "--reducers 2 --interface eth0 --group 239.255.9.9 --port 5999 --max-rate 50mbit"
    assert run_terasort(f"--hosts 4 {fault}", MULTICAST_FLAGS, flags)["repair"] > 0


def test_duplicate_datagrams_do_not_corrupt_a_later_wave():
    byte_counts = run_terasort(
        "--hosts 4 --duplicate 30 --reorder 10 --loss 2", MULTICAST_FLAGS, "--replicas 3 --waves 6"
    )
    waves = [wave["bytes"] for wave in json.loads(Path("report.json").read_text())["waves"]]
    assert len(waves) >= 6 and all(waves) and sum(waves) == byte_counts["broadcast"] < byte_counts["delivered"] / 2.5
    assert byte_counts["repair"] > 0


def test_an_exchange_codes_over_multicast_and_repairs_losses():
    program = [Path(sys.executable), PROGRAMS / "exchange_by_multicast.py"]
    assert float(run_on_testbed("--hosts 4 --loss 5 --duplicate 10", *program).stdout) == pytest.approx(0.25)


@pytest.mark.parametrize("link", ["shared", "switch"])
def test_testbed_injects_loss_duplication_and_reordering(link):
    program = [Path(sys.executable), PROGRAMS / "count_faults.py"]
    testbed_flags = f"--hosts 2 --link {link}"
    faulty = json.loads(run_on_testbed(f"{testbed_flags} --loss 5 --duplicate 10 --reorder 30", *program).stdout)
    fault_free = json.loads(run_on_testbed(testbed_flags, *program).stdout)
    assert faulty["lost"] > fault_free["lost"] == 0 and faulty["duplicated"] > fault_free["duplicated"] == 0
    assert (
        faulty["reordered"] > fault_free["reordered"]
    )  # on a busy host, the kernel's own queues can swap a few datagrams


def test_network_without_multicast_is_reported(texts):
    process = run_on_testbed(
        "--hosts 3 --loss 100", Path(CDCMR), "run wordcount --placement p.yaml", MULTICAST_FLAGS, status=1
    )
    assert process.stderr.count("multicast from rank") == 1 and "--transport mpi" in process.stderr
    assert not Path("out").exists()


def test_datagrams_of_other_jobs_and_senders_are_dropped(texts):
    run_on_testbed("--hosts 3", Path(CDCMR), "run", PROGRAMS / "impostor.py", "--placement p.yaml", MULTICAST_FLAGS)
    assert read_word_counts("out") == count_input_words(texts)


def test_a_byte_flipped_before_the_checksum_is_caught(texts):
    job = [PROGRAMS / "faulty.py", "--param fault=flip --param phase=none --placement p.yaml", MULTICAST_FLAGS]
    assert "does not match its digest" in run_on_testbed("--hosts 3", Path(CDCMR), "run", *job, status=1).stderr
    assert not Path("out").exists()


def test_datagrams_of_a_single_host_run_stay_on_the_host():
    Path("alone.sh").write_text(
        "unset PMI_RANK PMI_SIZE PMI_FD UCX_TLS UCX_NET_DEVICES MPIR_CVAR_NOLOCAL\n"
        "counter=/sys/class/net/eth0/statistics/tx_bytes\n"
        'before=$(cat $counter); "$@" --quiet && echo $(($(cat $counter) - before)) > leaked\n'
    )
    tera.generate("data", 60_000, 1)
    run_on_testbed("--hosts 1", "sh alone.sh", Path(CDCMR), "run terasort --input data --nodes 3", MULTICAST_FLAGS)
    byte_counts = json.loads(Path("report.json").read_text())["bytes"]
    assert int(Path("leaked").read_text()) < 5000  # the kernel's IPv6 control traffic
    assert byte_counts["repair"] < byte_counts["broadcast"] / 2 and tera.validate("out").records == 60_000


@pytest.mark.parametrize(
    ("busy_rate", "flags", "has_waves"),
    [(200e6, "", True), (1e6, "", False), (200e6, "--network fast.yaml", False)],
    ids=["probed as slow", "probed as fast", "declared fast"],
)
def test_auto_waves_are_skipped_where_cores_are_the_bottleneck(busy_rate, flags, has_waves):
    tera.generate("data", 60_000, 1)
    Path("fast.yaml").write_text("up: 10gbit")
    Path("main.py").write_text(
        "import sys, cdcmr.cli\n"
        "from cdcmr.runtime.waves import config\n"
        f"config.BUSY_BYTES_PER_CORE = {busy_rate}\n"
        "sys.exit(cdcmr.cli.main())"
    )
    command = f"taskset -c {min(os.sched_getaffinity(0))}", Path(sys.executable), "main.py run terasort --input data"
    process = run_on_testbed("--hosts 2", *command, "--replicas 1 --waves auto --output out", flags)
    assert ("the network is so fast" not in " ".join(process.stdout.split())) == has_waves


def test_multicast_is_not_used_on_a_switch():
    network = ROOT / "configs/networks/switch.yaml"
    byte_counts = run_terasort(f"--hosts 4 --network {network}", MULTICAST_FLAGS, f"--replicas 2 --network {network}")
    assert byte_counts["interface"] > byte_counts["delivered"]


def test_route_mtu_too_small_for_segmentation_offload():
    Path("narrow.sh").write_text('ip route replace 10.77.0.0/24 dev eth0 mtu 1200; exec "$@"')
    tera.generate("data", 30_000, 1)
    run_on_testbed(
        "--hosts 3", "sh narrow.sh", Path(CDCMR), "run terasort --input data --scheme uncoded", MULTICAST_FLAGS
    )
    byte_counts = json.loads(Path("report.json").read_text())["bytes"]
    assert byte_counts["repair"] < byte_counts["broadcast"] / 10 and tera.validate("out").records == 30_000


@pytest.mark.parametrize(
    "membership_seconds, setup_seconds, rate", [(0, 0, "100mbit"), (2, 4, "100mbit"), (2, 0, "4mbit")]
)
def test_a_snooping_switch_with_no_querier(membership_seconds, setup_seconds, rate):
    """The switch floods, or its group memberships expire during Map, or during the shuffle."""
    Path("job.py").write_text(
        (ROOT / "jobs/terasort.py").read_text() + f"import time\ndef setup(): time.sleep({setup_seconds})"
    )
    tera.generate("data", 150_000, 1)
    run_on_testbed(
        f"--hosts 3 --rate {rate} --snooping {membership_seconds}",
        Path(CDCMR),
        "run job.py --input data",
        MULTICAST_FLAGS,
    )
    byte_counts = json.loads(Path("report.json").read_text())["bytes"]
    assert byte_counts["repair"] < byte_counts["delivered"] / 3 and tera.validate("out").records == 150_000


def test_probe_writes_a_network_file_that_a_run_accepts(texts):
    """The accuracy of its rates is measured in benchmarks/network.py."""
    Path("true.yaml").write_text("up: 5mbit\nnodes: {beta: {up: 30mbit}}")

    def probe_network():
        run_on_testbed("--network true.yaml", Path(CDCMR), "probe --placement p.yaml --output found.yaml")
        network = network_file.load_network("found.yaml", ["alpha", "beta", "gamma"])
        return network.rates[1].up / network.rates[0].up, network.shared, network.multicast

    uplink_ratio, shared_rate, has_multicast = measure_medians(probe_network)
    assert uplink_ratio > 2 and shared_rate == inf and not has_multicast
    run_on_testbed(
        "--network true.yaml", Path(CDCMR), "run wordcount --placement p.yaml --network found.yaml --output out"
    )
    assert read_word_counts("out") == count_input_words(texts)


def test_testbed_limits_the_uplink_of_a_group():
    Path("true.yaml").write_text("groups: [{nodes: [node0], up: 4mbit}]\nup: 40mbit\nmulticast: true")

    def probe_network():
        text = run_on_testbed("--hosts 2 --network true.yaml", Path(CDCMR), "probe").stdout
        network = network_file.parse_network(text, "", ["node0", "node1"])
        return network.rates[0].up, network.rates[1].up, network.multicast

    inner_rate, outer_rate, has_multicast = measure_medians(probe_network)
    assert inner_rate < 1.2 * 4e6 / 8 < outer_rate and has_multicast


def test_auto_opens_no_multicast_transport_by_default():
    Path("true.yaml").write_text("shared: 20mbit\nmulticast: true")
    Path("without_multicast.py").write_text(
        "import sys, cdcmr.cli\nsys.modules['cdcmr.transport.multicast.transport'] = None\nsys.exit(cdcmr.cli.main())"
    )
    tera.generate("data", 100_000, 1)
    flags = "--input data --output out --report report.json --replicas 3 --scheme auto --compress none"
    run_on_testbed("--hosts 4 --network true.yaml", Path(sys.executable), "without_multicast.py run terasort", flags)
    report = json.loads(Path("report.json").read_text())
    assert report["auto"]["links"] == "probe"
    assert {report["transport"], *(candidate["transport"] for candidate in report["auto"]["alternatives"])} == {"mpi"}


def test_auto_multicasts_on_a_medium_that_is_known_to_be_slow():
    Path("true.yaml").write_text("shared: 2mbit\nmulticast: true")
    run_terasort(
        "--hosts 4 --network true.yaml",
        "--output out --report report.json --replicas 3 --scheme auto --compress none --network true.yaml",
        records=100_000,
    )
    assert json.loads(Path("report.json").read_text())["transport"] == "multicast"


def test_the_probe_measures_slow_multicast():
    Path("true.yaml").write_text("shared: 20mbit\nmulticast: 2mbit")

    def probe_network():
        text = run_on_testbed("--hosts 3 --network true.yaml", Path(CDCMR), "probe").stdout
        network = network_file.parse_network(text, "", ["node0", "node1", "node2"])
        return network.multicast, network.multicast_rate

    has_multicast, multicast_rate = measure_medians(probe_network)
    assert has_multicast and multicast_rate == pytest.approx(2e6 / 8, rel=0.25)


def test_auto_avoids_slow_multicast():
    """Multicast is allowed, and `auto` predicts it to be fastest until the probe measures its rate."""
    Path("true.yaml").write_text("shared: 20mbit\nmulticast: 2mbit")

    def run_sort():
        for directory in ("data", "out"):  # of the previous call
            shutil.rmtree(directory, ignore_errors=True)
        flags = "--replicas 2 --scheme auto --compress none"
        byte_counts = run_terasort("--hosts 3 --network true.yaml", MULTICAST_FLAGS, flags, records=150_000)
        replicas = json.loads(Path("report.json").read_text())["auto"]["replicas"]
        return (
            replicas,
            byte_counts["interface"] - byte_counts["delivered"],
            byte_counts["delivered"] - byte_counts["broadcast"],
        )

    replicas, overhead_bytes, multicast_bytes = measure_medians(run_sort)
    assert replicas == 2 and overhead_bytes > 0 and multicast_bytes == 0


needs_ssh = pytest.mark.skipif(
    os.geteuid() != 0 or not Path("/usr/sbin/sshd").exists(), reason="needs root and openssh-server"
)


@needs_ssh
def test_cluster_tutorial_runs_over_ssh(texts):
    """Run the commands of docs/cluster.md. Each host has a private directory, and only host0 has the input."""
    tutorial = (ROOT / "docs/cluster.md").read_text().partition("\n## Your site's MPI")[0]
    Path("walk.sh").write_text(
        "set -ex\n" + "".join(re.findall(r"```console\n(.*?)```", tutorial, re.DOTALL)).replace("\n$ ", "\n")[2:]
    )
    shutil.copytree(texts, "hosts/host0/logs")
    run_on_testbed("--hosts 3 --link switch --login hosts", "sh", Path("walk.sh").resolve())
    assert read_word_counts("hosts/host0/histogram") == {
        str(n): k for n, k in Counter(count_input_words(texts).values()).items()
    }
    assert not Path("hosts/host1/logs").exists() and len(list(Path("hosts/host1/counts").glob("part-*"))) == 2
    assert json.loads(Path("hosts/host0/step2.json").read_text())["predicted"]


def test_disconnected_host_is_reported_under_mpirun(texts):
    flags = "--placement p.yaml --param fault=cut --param phase=shuffle --param rank=0 --node-timeout 4 --output out"
    process = run_on_testbed("--hosts 3", Path(CDCMR), "run", PROGRAMS / "faulty.py", flags, status=None)
    assert process.returncode and set(re.findall(r"error: (\w+) \(rank", process.stderr)) == {"alpha"}


NOTEBOOK = """
import cdcmr, json, os, sys
from weights import weight

def mapper(line): yield "weight", weight(line)

with cdcmr.Cluster(hosts=["host1", "host2", "host3"]) as cluster:
    for job in cdcmr.Job(mapper=mapper, reducer=lambda key, values: [(key, print(sum(values)))]), "job.py":
        cluster.run(job, input=sys.argv[1], output="sums", overwrite=True, scheme="mine.py", workers=1)
"""


@needs_ssh
def test_other_hosts_need_only_cdcmr(texts):
    home = Path("hosts/host0")
    (home / "package").mkdir(parents=True)
    (home / "package/__init__.py").write_text("from .inner import ONE")
    (home / "package/inner.py").write_text("ONE = 1")
    (home / "weights.py").write_text("def weight(line):\n    import package\n    return package.ONE")
    (home / "job.py").write_text(
        "import weights\ndef mapper(line): yield 0, 2 * weights.weight(line)\ndef reducer(k, v): print(sum(v))"
    )
    (home / "mine.py").write_text("def scheme(shuffle): shuffle.send_rest()")
    (home / "notebook.py").write_text(NOTEBOOK)
    assert (
        run_on_testbed("--hosts 4 --login hosts", Path(sys.executable), "notebook.py", texts).stdout == "1240\n2480\n"
    )


@needs_ssh
def test_unreachable_host_or_missing_installation_is_reported(texts):
    Path("hosts/host0").mkdir(parents=True)
    Path("hosts/host0/try.sh").write_text(
        "printf 'host1\\n10.77.0.99\\n' >far; printf 'host1\\n' >near\n"
        f"cdcmr run wordcount --input {texts} --output out --hosts far\n"
        f"ln -s {sys.prefix} only-here; $PWD/only-here/bin/python -m cdcmr collect --input a --output b --hosts near\n"
    )
    stderr = run_on_testbed("--hosts 2 --login hosts", "sh try.sh", status=2).stderr
    assert "node1 (rank 1) cannot be reached" in stderr and "`ssh 10.77.0.99 true`" in stderr
    assert "host1 cannot run cdcmr" in stderr and "install cdcmr" in stderr


@needs_ssh
@pytest.mark.parametrize("mpi", ["mpich", "openmpi"])
def test_hosts_with_private_disks_recover_when_rank_0_is_disconnected(texts, mpi, monkeypatch):
    if mpi == "openmpi":
        if not shutil.which("mpiexec.openmpi"):
            pytest.skip("Debian's Open MPI is not installed")
        monkeypatch.setenv("MPI4PY_LIBMPI", "libmpi.so.40")
        monkeypatch.setenv("CDCMR_MPIEXEC", "mpiexec.openmpi")
    for host in range(1, 4):
        shutil.copytree(texts, f"hosts/host{host}/texts")
    Path("hosts/host0").mkdir()
    shutil.copy("p.yaml", "hosts/host0")
    Path("hosts/host0/hosts").write_text("host1\nhost2\nhost3\n")
    flags = "--param fault=cut --param phase=shuffle --param rank=0 --hosts hosts --retries 1 --node-timeout 5"
    process = run_on_testbed(
        "--hosts 4 --login hosts", Path(CDCMR), "run", PROGRAMS / "faulty.py", flags, "--placement p.yaml --output out"
    )
    assert re.search(r"warning: alpha \(rank 0\) .*host1", process.stderr)
    assert read_word_counts("hosts/host2/out", "hosts/host3/out") == count_input_words(texts)


@needs_ssh
def test_last_host_recovers_when_two_are_disconnected_at_once(texts):
    Path("hosts/host0").mkdir(parents=True)
    Path("hosts/host0/hosts").write_text("host1\nhost2\nhost3\n")
    job = [PROGRAMS / "faulty.py", f"--param fault=cut --param phase=map --param rank=1,2 --param meet={Path.cwd()}"]
    job += ["--input", texts]
    flags = "--replicas 3 --hosts hosts --retries 1 --node-timeout 5 --output out"
    run_on_testbed("--hosts 4 --login hosts", Path(CDCMR), "run", *job, flags)
    assert read_word_counts("hosts/host1/out") == count_input_words(texts)
