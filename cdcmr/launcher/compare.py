"""Run one job in several variants, so that their times can be compared."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from cdcmr.errors import Error, InputError, check_minimum
from cdcmr.launcher.execute import acquire_communicator, create_driver, execute, is_launcher, resolve_nodes
from cdcmr.planning.schemes import assign_unique_names, get_scheme_name
from cdcmr.report.comparison.model import Comparison
from cdcmr.report.comparison.summary import VariantRuns, summarize_runs
from cdcmr.report.model import Report
from cdcmr.runtime.layout import format_size_mismatch
from cdcmr.spec import Spec
from cdcmr.transport import startup
from cdcmr.variants import (
    SPLIT_OPTIONS,
    Variant,
    add_baselines,
    check_equal_inputs,
    check_scheme_file,
    check_variant,
    locate_errors,
)


def run_comparison(
    variants: Sequence[Variant], baseline: str | None, repeats: int, command: str, progress: bool, comm: Any = None
) -> Comparison:
    """Run each variant and plain MapReduce `repeats` times, after one warm-up run for each node count.

    The variants run round-robin, so that a drift in the machine's speed favours none of them.
    """
    check_minimum("--repeats", repeats, 1)
    is_labelled = bool(variants[0].origin)
    with ExitStack() as stack:
        if not is_launcher(comm):
            comm = stack.enter_context(acquire_communicator(variants[0].spec.timeouts, comm))
        ranks = _Ranks(variants, comm, stack)
        variants = add_baselines(ranks.variants)
        labels = [variant.label for variant in variants]
        if baseline not in (None, *labels):
            choices = ", ".join(map(repr, labels))  # quoted, since labels have commas
            raise InputError(f"--baseline {baseline!r} is not among the variants; choose from {choices}")
        warm_ups = _choose_warm_ups(variants, f"{repeats} of each of {labels}")
        warm_up_runs = [_create_runs(variant)._replace(reports=[ranks.run(variant)]) for variant in warm_ups]
        all_runs = list(map(_create_runs, variants))
        schedule = list(zip(variants, all_runs, strict=True)) * repeats
        for run_number, (variant, runs) in enumerate(schedule, 1):
            report = ranks.run(variant._replace(spec=replace(variant.spec, output=None)))
            runs.reports.append(report)
            if progress and startup.is_reporting_rank():
                seconds = f"{report['seconds']['total']:.2f} s{' (emulated)' * report['emulated']}"
                print(f"[{run_number}/{len(schedule)}] {runs.name}: {seconds}", file=sys.stderr, flush=True)
    return Comparison(summarize_runs(all_runs, warm_up_runs, command, baseline, is_labelled))


def _create_runs(variant: Variant) -> VariantRuns:
    options = {name: getattr(variant.spec, name) for name in SPLIT_OPTIONS} | {"nodes": variant.node_count}
    return VariantRuns(variant.label, repr(options), [], variant.plain_label)


def _choose_warm_ups(variants: Sequence[Variant], timed_runs: str) -> list[Variant]:
    """Return for each node count the variant that reads the most input. Only the first writes the output."""
    ascending = sorted(variants, key=lambda variant: (variant.node_count, variant.spec.replicas or 0))
    warm_ups: list[Variant] = []
    for variant in reversed({variant.node_count: variant for variant in ascending}.values()):
        spec = replace(variant.spec, output=None if warm_ups else variant.spec.output, timed_runs=timed_runs)
        warm_ups.append(variant._replace(label=f"{variant.label} (warm-up)", spec=spec))
    return warm_ups


class _Ranks:
    """The ranks of a comparison. A variant with fewer nodes than the largest has the first ranks or hosts.

    Attributes:
        variants: The variants, validated, and with their node counts.
    """

    def __init__(self, variants: Sequence[Variant], comm: Any, stack: ExitStack) -> None:
        self._comm, self._stack = comm, stack
        self._drivers: dict[int, Any] = {}  # by node count
        self._scheme_names = assign_unique_names(variant.spec.scheme for variant in variants)
        if comm is None:
            node_counts = self._check_variants(variants)
        else:
            from cdcmr.runtime.abort import abort_on_failure

            with abort_on_failure(comm, variants[0].spec.timeouts) as abort:  # only rank 0 needs all the files
                node_counts = abort.world.broadcast({} if comm.rank else self._check_variants(variants))
        largest = self._max_node_count = max(node_counts.values())
        # If a rank has other variants than rank 0, the warm-up reports that.
        self.variants = [variant._replace(node_count=node_counts.get(variant.label, largest)) for variant in variants]

    def _check_variants(self, variants: Sequence[Variant]) -> dict[str, int]:
        """Raise `InputError` for a variant that cannot run. Return the node counts by label."""
        node_counts = {}
        for variant in variants:
            spec = variant.spec
            if self._comm is not None and spec.placement is None:
                spec = replace(spec, nodes=spec.nodes or self._comm.size)
            with locate_errors(variant.origin):
                spec, names = resolve_nodes(spec)
                check_variant(spec, names)
                if variant.origin:
                    check_scheme_file(spec.scheme, len(names))
                if spec.hosts and len(names) > len(spec.hosts):
                    raise InputError(f"the variant has {len(names)} nodes, but --hosts lists {len(spec.hosts)}")
                if self._comm is not None and len(names) - len(spec.exclude) > self._comm.size:
                    raise InputError(f"the variant has {format_size_mismatch(len(names), self._comm.size)}")
            node_counts[variant.label] = len(names)
        if variants[0].origin:
            check_equal_inputs(variants, node_counts)
        return node_counts

    def run(self, variant: Variant) -> dict[str, Any]:
        """Run a variant once, and return its report's fields. Collective on ranks."""
        spec, unused_count = variant.spec, self._max_node_count - variant.node_count
        if unused_count:
            spec = replace(spec, hosts=spec.hosts[: variant.node_count])
        # A run knows only its scheme's short name, which may belong to several schemes.
        short_name = get_scheme_name(spec.scheme)
        name = next((name for name, scheme in self._scheme_names.items() if scheme == spec.scheme), short_name)
        with locate_errors(variant.origin or name * (name != short_name)):
            report = self._run_with_driver(spec) if self._comm is None else self._run_on_ranks(spec, unused_count)
        return report.to_dict() | ({} if name == short_name else {"scheme": name})

    def _run_with_driver(self, spec: Spec) -> Report:
        spec, names = resolve_nodes(spec)
        if len(names) not in self._drivers:
            self._drivers[len(names)] = self._stack.enter_context(closing(create_driver(spec, names)))
        return execute(replace(spec, hosts=()), self._drivers[len(names)])

    def _run_on_ranks(self, spec: Spec, unused_count: int) -> Report:
        """Run on all but the last `unused_count` ranks. Those get the same report, or raise the same error."""
        if not unused_count:
            return execute(spec, self._comm)
        from cdcmr.transport.control import ControlCommunicator

        world = ControlCommunicator(self._comm)  # its broadcast sleeps, while that of MPI would occupy a core
        is_used = world.rank < world.size - unused_count
        subset = self._comm.Split(is_used)
        outcome: Report | Error | None
        try:
            outcome = execute(spec, subset) if is_used else None
        except Error as error:
            outcome = error
        outcome = world.broadcast(outcome)
        subset.Free()
        world.close(clean=True)
        if isinstance(outcome, Error):
            raise outcome
        assert outcome
        return outcome
