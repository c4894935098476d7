"""Detection of the MPI launcher. tests/runs/test_slurm.py tests the real srun."""

import os
from pathlib import Path

import pytest

from cdcmr.launcher import mpiexec
from cdcmr.launcher.environment import build_mpiexec_environment
from cdcmr.planning.routing.schedule import MAX_GROUPS_PER_BATCH
from cdcmr.transport import startup
from cdcmr.utils.processes import strip_launcher_variables

ONE_TASK = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}
ONE_RANK = {"PMI_RANK": "0", "PMI_SIZE": "1"}


@pytest.mark.parametrize(
    "variables, expected",
    [
        (ONE_TASK, None),
        (ONE_TASK | ONE_RANK, None),
        (ONE_RANK, (0, 1)),
        (ONE_TASK | ONE_RANK | {"MPI_LOCALNRANKS": "1"}, (0, 1)),
        (ONE_TASK | {"PMI_RANK": "1", "PMI_SIZE": "2"}, (1, 2)),
    ],
)
def test_single_process_is_a_rank_under_mpirun_but_not_under_srun(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", variables)
    assert startup.get_launcher_rank.__wrapped__() == expected


@pytest.mark.parametrize(
    "variables, library, is_rejected",
    [
        ({"PMIX_NAMESPACE": "1"}, "MPICH configure: --with-device=ch4:ofi", True),
        ({"PMIX_NAMESPACE": "1"}, "MPICH configure: --with-pmix=/usr", False),
        ({"PMIX_NAMESPACE": "1"}, "Open MPI v5.0.8", False),
        ({"PMIX_NAMESPACE": "1", "PMI_RANK": "0"}, "MPICH configure: --with-device=ch4:ofi", False),
        ({}, "MPICH configure: --with-device=ch4:ofi", False),
    ],
)
def test_only_a_library_without_pmix_support_is_rejected(monkeypatch, variables, library, is_rejected):
    if not Path("/proc/self/maps").exists() or b"/libpmix" in Path("/proc/self/maps").read_bytes():
        pytest.skip("needs Linux, and a process that has not loaded PMIx")
    monkeypatch.setattr(os, "environ", variables)
    assert startup._is_pmix_missing(library) == is_rejected


@pytest.mark.parametrize(
    "variables, expected_heavy_yield, expected_algorithm",
    [
        ({}, None, None),
        ({"MPI_LOCALNRANKS": "4", "PMI_SIZE": "4"}, None, None),
        ({"MPI_LOCALNRANKS": "5", "PMI_SIZE": "5"}, "1", "sched_binomial"),
        ({"MPI_LOCALNRANKS": "5", "PMI_SIZE": "10"}, "1", None),
        ({"MPI_LOCALNRANKS": "5", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "0"}, "0", None),
        ({"MPI_LOCALNRANKS": "4", "PMI_SIZE": "4", "SLURM_CPUS_ON_NODE": "2"}, "1", None),
    ],
)
def test_library_defaults_depend_on_oversubscription(monkeypatch, variables, expected_heavy_yield, expected_algorithm):
    monkeypatch.setattr(os, "environ", dict(variables))
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0, 1, 2, 3}, raising=False)
    monkeypatch.setattr("cdcmr.utils.cpu.read_cgroup_quota", lambda *paths: (64, ""))
    with startup._set_default_variables(startup._choose_library_defaults("MPICH", 5)):
        assert os.environ.get("MPIR_CVAR_ENABLE_HEAVY_YIELD") == expected_heavy_yield
        assert os.environ.get("MPIR_CVAR_IBCAST_INTRA_ALGORITHM") == expected_algorithm
        assert 32 * int(os.environ["MPIR_CVAR_CTXID_EAGER_SIZE"]) > MAX_GROUPS_PER_BATCH
    assert os.environ == variables
    for vendor, major_version in ("MPICH", 3), ("Intel MPI", 5):
        assert startup._choose_library_defaults(vendor, major_version).keys() == {"UCX_TLS"}


@pytest.mark.parametrize("variables, expects_yield", [({}, True), ({"HYDRA_USER_PROVIDED_BINDING": "1"}, False)])
def test_affinity_affects_yielding_but_not_the_broadcast_algorithm(monkeypatch, variables, expects_yield):
    monkeypatch.setattr(os, "environ", {"MPI_LOCALNRANKS": "4", "PMI_SIZE": "4", **variables})
    monkeypatch.setattr(os, "cpu_count", lambda: 4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {0}, raising=False)
    monkeypatch.setattr("cdcmr.utils.cpu.read_cgroup_quota", lambda *paths: (64, ""))
    defaults = startup._choose_library_defaults("MPICH", 5)
    assert ("MPIR_CVAR_ENABLE_HEAVY_YIELD" in defaults) == expects_yield
    assert "MPIR_CVAR_IBCAST_INTRA_ALGORITHM" not in defaults


def test_hydra_is_identified_by_file_contents_not_sibling_files():
    Path("hydra_pmi_proxy").touch()
    Path("mpiexec").write_bytes(b"\x7fELF /opt/hydra/lib prterun")
    Path("mpirun").write_bytes(b"\x7fELF hydra_pmi_proxy")
    assert [mpiexec.identify_launcher(name) for name in ("mpiexec", "mpirun")] == ["other", "hydra"]


@pytest.mark.parametrize("is_linked, expected", [(False, "mpiexec.hydra"), (True, "mpiexec")])
def test_find_mpiexec_matches_the_library_that_loads(monkeypatch, tmp_path, is_linked, expected):
    for name in ("mpiexec", "mpiexec.hydra"):
        Path(name).touch(0o755)
    Path("lib").mkdir()
    if is_linked:  # as conda installs Open MPI. Its wheel has no link.
        Path("lib/libmpi.so").symlink_to("libmpi.so.40.40.7")
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    monkeypatch.setattr("sysconfig.get_path", lambda _: str(tmp_path))
    assert mpiexec.find_mpiexec() == str(tmp_path / expected)


def test_mpiexec_environment_keeps_settings_and_drops_connection_variables(monkeypatch):
    installation = {"PMIX_INSTALL_PREFIX", "PMIX_PREFIX", "PRTE_PREFIX", "PRTE_LIBDIR", "PRTE_ALLOW_RUN_AS_ROOT"}
    settings = {"PMIX_MCA_gds", "PRTE_MCA_plm", "OMPI_MCA_btl"}
    connection = {"PMIX_NAMESPACE", "PMIX_RANK", "PMIX_SERVER_URI41", "PMIX_SERVER_TMPDIR", "PRTE_LAUNCHED", "PMI_FD"}
    variables = dict.fromkeys(installation | settings | connection, "1")
    monkeypatch.setattr(os, "environ", variables)
    assert build_mpiexec_environment().keys() & variables.keys() == installation | settings
    assert strip_launcher_variables(variables).keys() == installation
