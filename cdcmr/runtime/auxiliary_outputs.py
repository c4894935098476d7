"""Prevent an *auxiliary output*, such as a report, a trace or a generated placement, from overwriting data."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain

from cdcmr.errors import InputError
from cdcmr.io.datasets import is_data_set_file
from cdcmr.io.listing import list_directory, list_inputs
from cdcmr.io.manifest import COPYING_FILE, SUCCESS_FILE
from cdcmr.io.output import PART_NAME
from cdcmr.job.definition import Job, get_traits
from cdcmr.job.loading import list_bundled_jobs
from cdcmr.runtime.layout import (
    RANK_PLACEHOLDER,
    get_input_directory,
    has_per_node_input,
    list_declared_nodes,
    load_placement,
)
from cdcmr.spec import Spec
from cdcmr.topology.placement import MAX_NODES
from cdcmr.utils.documents import identify_auxiliary_output, read_document_bytes

AuxiliaryOutput = tuple[str | None, str]  # the path, or None if the file was not requested, and its kind


def check_run_auxiliary_outputs(
    spec: Spec, files: Sequence[AuxiliaryOutput], hosts_file: str | None = None, sources: Iterable[object] = ()
) -> None:
    """Raise InputError if one of the auxiliary `files` could not be written after the job, or would replace data."""
    earlier_paths: list[str] = []
    for path, kind in files:
        if path:
            check_writable(path, spec.output)
            outputs = chain(earlier_paths, _iter_output_paths(spec, os.path.basename(os.path.realpath(path))))
            check_auxiliary_output(path, chain([hosts_file], _iter_input_paths(spec, sources)), outputs)
            check_overwrite(path, kind, spec.overwrite)
            earlier_paths.append(path)


def _iter_input_paths(spec: Spec, other_sources: Iterable[object] = ()) -> Iterator[str]:
    """Yield the paths on this host of a run's job, schemes, placement, network and input. Some may not exist."""
    sources = (spec.job, spec.scheme, *other_sources, spec.network, spec.placement)
    yield from (path for path in sources if isinstance(path, str) and path not in list_bundled_jobs())
    if isinstance(spec.job, Job):  # a Streaming command may name a script
        for command in get_traits(spec.job).commands:
            yield from command.split()
    if spec.placement is not None:
        for rank, node in enumerate(load_placement(spec.placement).nodes):
            yield from (os.path.join(get_input_directory(spec, node, rank), name) for name in node.files)
    elif has_per_node_input(spec):
        for rank in range(len(list_declared_nodes(spec))):
            directory = spec.input[0].replace(RANK_PLACEHOLDER, str(rank))
            with suppress(InputError):  # that node's directory is on another host
                yield from (os.path.join(directory, name) for name in list_directory(directory))
    else:
        with suppress(InputError):  # the run reports this, unless a manifest lists input that is on other hosts
            yield from list_inputs(spec.input, skip=spec.output)


def _iter_output_paths(spec: Spec, name: str) -> Iterator[str]:
    """Yield each output directory that a run may have, and its file `name` if the run writes such a file."""
    if spec.output is None:
        return
    for directory in {spec.output.replace(RANK_PLACEHOLDER, str(rank)) for rank in range(MAX_NODES)}:
        yield directory
        if name in (SUCCESS_FILE, COPYING_FILE) or PART_NAME.fullmatch(name):
            yield os.path.join(directory, name)


def check_auxiliary_output(path: str, inputs: Iterable[str | None], outputs: Iterable[str] = ()) -> None:
    """Raise InputError if writing an auxiliary output would destroy data.

    `inputs` are the paths that the command reads, and are iterated only if the file exists. `outputs` are the other
    paths that it is going to write. The files of any data set are protected too.
    """
    if os.path.exists(path) and not os.path.isfile(path):  # such as /dev/null
        return
    if os.path.realpath(path) in map(os.path.realpath, outputs):
        role = "is also written as output"
    elif not os.path.exists(path):
        return
    elif any(other and os.path.exists(other) and os.path.samefile(path, other) for other in inputs):
        role = "is among the input"
    elif is_data_set_file(path):
        role = "belongs to a data set"
    else:
        return
    raise InputError(f"this would replace {path}, which {role}; choose another name")


def check_overwrite(path: str, kind: str, overwrite: bool) -> None:
    """Unless `overwrite` is set, raise InputError if `path` has data other than a file of `kind` that cdcmr wrote."""
    if not overwrite and os.path.isfile(path) and os.path.getsize(path) and not _is_generated_file(path, kind):
        raise InputError(
            f"this would replace {path}, which is not a {kind} as cdcmr writes it; "
            "choose another name, or pass --overwrite"
        )


def _is_generated_file(path: str, kind: str) -> bool:
    if identify_auxiliary_output(path) != kind:
        return False
    if kind != "placement":
        return True
    # Users write and edit placements too. A generated one is reproduced byte for byte by loading and dumping it.
    from cdcmr.topology.placement_file import dump_placement

    with suppress(InputError):
        return dump_placement(load_placement(path)).encode() == read_document_bytes(path)
    return False


def check_writable(path: str, future_directory: str | None = None) -> None:
    """Raise InputError if `path` could not be written after the command, which creates `future_directory`."""
    directory = os.path.dirname(os.path.abspath(path))
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a directory")
    if not os.access(directory, os.W_OK) and not (future_directory and directory == os.path.abspath(future_directory)):
        raise InputError(f"cannot write {path}: its directory is missing or read-only")
