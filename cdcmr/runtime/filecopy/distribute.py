"""`cdcmr distribute`: split the input on rank 0's host, and copy the splits to the nodes' local directories."""

import codecs
import os
import socket
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cdcmr.errors import InputError
from cdcmr.io.csv.options import DOUBLED, NO_HEADER, NO_QUOTING, CsvOptions
from cdcmr.io.csv.reader import CsvReader
from cdcmr.io.datasets import check_input_format, check_split_header, find_corrupt_parts, find_part
from cdcmr.io.formats import PART_HEADERS
from cdcmr.io.input_file import InputFile, is_compressed_or_archive
from cdcmr.io.listing import list_inputs
from cdcmr.io.manifest import COPYING_FILE, OFFSET_DIGITS, SUCCESS_FILE, Manifest, Part, StorageNode
from cdcmr.io.output import PART_NAME, write_atomically
from cdcmr.io.parquet.partitions import find_copy_root
from cdcmr.io.streams import HEAD_BYTES, detect_file_type, is_binary_data
from cdcmr.io.text import Decoding, TextStream
from cdcmr.runtime.abort import abort_on_failure
from cdcmr.runtime.auxiliary_outputs import check_auxiliary_output, check_overwrite
from cdcmr.runtime.filecopy import DistributeRequest
from cdcmr.runtime.filecopy.destination import (
    Destination,
    compute_size_and_digest,
    find_replaced_input,
    plan_changes,
    read_existing_manifest,
    read_raw_blocks,
    translate_write_error,
)
from cdcmr.runtime.filecopy.permissions import Modes, read_modes
from cdcmr.runtime.filecopy.transfer import FileCopy, copy_parts
from cdcmr.runtime.layout import RANK_PLACEHOLDER
from cdcmr.runtime.session import PhaseTracker
from cdcmr.spec import DEFAULT_REPLICAS
from cdcmr.topology.placement import FileRange, Placement
from cdcmr.topology.placement_file import dump_placement
from cdcmr.topology.splits import SplitRules, split_and_place
from cdcmr.utils.documents import detect_bom
from cdcmr.utils.nodeset import get_members
from cdcmr.utils.units import format_count


def distribute_input(request: DistributeRequest, comm: Any) -> str:
    """Copy `request.input` from rank 0 to the nodes' directories, and return a summary line. This is collective."""
    with abort_on_failure(comm, request.timeouts) as abort:
        world, phases = abort.world, PhaseTracker(abort, request.progress)
        directory = request.output.replace(RANK_PLACEHOLDER, str(world.rank))
        local_node = StorageNode(f"node{world.rank}", socket.gethostname(), directory)
        destinations = world.gather((local_node, os.path.abspath(directory)))

        # Rank 0 reads the input, splits it, and places the splits.
        splitter, distribution = InputSplitter(request), None
        with phases.enter_phase("read"), abort.track_activity("reading the input"):
            if world.rank == 0:
                storage_nodes, roots = zip(*destinations, strict=True)
                distribution = (*splitter.place(storage_nodes, roots, phases), splitter.modes)
        distribution = world.broadcast(distribution)
        assert distribution
        placement, manifest, modes = distribution

        # Each rank receives only the splits that it is missing.
        with phases.enter_phase("check"), abort.track_activity("checking its local files"):
            if request.placement:
                check_overwrite(request.placement, "placement", request.overwrite)
            changes = plan_changes(directory, manifest, placement.nodes[world.rank].files, request.overwrite)
        missing_by_rank = world.allgather(changes.missing)
        copies = [FileCopy(0, rank, name) for rank, names in enumerate(missing_by_rank) for name in names]
        destination = Destination(directory, manifest, modes, changes, world.rank)
        copy_parts(world, phases, copies, splitter.read_blocks, destination)

        # Every host needs the placement. Hosts that share the file write identical contents.
        if request.placement and (world.rank == 0 or os.path.isdir(os.path.dirname(request.placement) or ".")):
            with translate_write_error(request.placement):
                write_atomically(request.placement, dump_placement(placement), f"{request.placement}.{world.rank}.new")
        if world.rank == 0 and (warning := placement.describe_empty_nodes()):
            remedy = (
                "" if request.format or request.record_bytes else "; --format or --record-bytes lets files be split"
            )
            phases.status.display.print_line(f"cdcmr: warning: {warning}{remedy}")
        phases.status.drain()
        world.barrier()
    replica_count = sum(len(node.files) for node in placement.nodes)
    return (
        f"{format_count(len(manifest.parts), 'file is', 'files are')} on {format_count(world.size, 'node')}: "
        f"{len(copies):,} of {format_count(replica_count, 'replica')} {'was' if len(copies) == 1 else 'were'} copied."
    )


class InputSplitter:
    """Splits the input on rank 0. A split is a whole file, or a byte range that is readable as a separate file."""

    def __init__(self, request: DistributeRequest) -> None:
        self._request = request
        self._sources: dict[str, FileRange] = {}  # by the file name of the split
        self._input_parts: dict[str, Part] = {}  # the manifest entry of each input file, by path
        self.modes: Modes = {}

    def place(
        self, storage_nodes: tuple[StorageNode, ...], roots: tuple[str, ...], phases: PhaseTracker
    ) -> tuple[Placement, Manifest]:
        """Split the input, and return the placement and the manifest. `roots` has each node's absolute directory."""
        request, node_count = self._request, len(storage_nodes)
        old_manifests = {root: read_existing_manifest(root, request.overwrite) for root in roots}
        excluded = [roots[0], *(root for root in roots if old_manifests[root])]
        sizes = self._list_inputs(excluded, storage_nodes[0].host)
        common_directory = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in sizes])
        input_directory = find_copy_root(common_directory, sizes)
        replicas = min(DEFAULT_REPLICAS, node_count) if request.replicas is None else request.replicas
        rules = SplitRules(self._is_splittable, granularity=request.record_bytes or 1, in_order=True)
        splits = split_and_place(sizes, rules, node_count, replicas)

        # Give each split the name that it will have as a file, and read it once for its digest.
        file_names: dict[str, str] = {}
        parts: dict[str, Part] = {}
        bytes_read = 0
        phases.status.track_progress(lambda: bytes_read, sum(sizes.values()))
        for split, holders in splits.holders.items():
            source = splits.get_file_range(split)
            name = os.path.relpath(source.path, input_directory)
            if split in splits.ranges:
                name += f".{source.start:0{OFFSET_DIGITS}}"
            if name in (SUCCESS_FILE, COPYING_FILE):
                raise InputError(f"{source.path} is a manifest; pass its directory as the input")
            if name in self._sources:
                raise InputError(f"two splits of the input would be named {name}; rename {source.path}")
            file_names[split] = name
            self._sources[name] = source
            size, digest = compute_size_and_digest(self.read_blocks(name))
            node_names = tuple(f"node{rank}" for rank in get_members(holders))
            part = self._input_parts[source.path]._replace(size=size, digest=digest, nodes=node_names)
            parts[name] = self._describe_split(part, source) if split in splits.ranges else part
            bytes_read += splits.sizes[split]
        self.modes = read_modes(
            input_directory, {name: source.path for name, source in self._sources.items()}, roots[0]
        )
        for root, old_manifest in old_manifests.items():
            self._check_input_overlap(root, input_directory, {*parts, *(old_manifest.parts if old_manifest else ())})
        if request.placement:
            written_paths = (
                os.path.join(root, name) for root in old_manifests for name in ("", SUCCESS_FILE, COPYING_FILE, *parts)
            )
            check_auxiliary_output(request.placement, sizes, written_paths)

        nodes = tuple(
            replace(node, root=root, files=tuple(file_names[split] for split in node.files))
            for node, root in zip(splits.nodes, roots, strict=True)
        )
        return Placement(nodes, {name: part.size for name, part in parts.items()}), Manifest(storage_nodes, parts)

    def _list_inputs(self, excluded: list[str], host: str) -> dict[str, int]:
        """Validate the input files outside the `excluded` directories, and return their sizes by path."""
        request = self._request
        try:
            sizes = list_inputs(request.input, skip=excluded)
        except InputError as error:
            error.add_note(f"The input is read on rank 0's host, which is {host}.")
            raise
        for reason in find_corrupt_parts(sizes).values():
            raise InputError(reason)
        for path in sizes:
            part = self._input_parts[path] = find_part(path) or Part(sizes[path], digest="", nodes=())
            check_input_format(path, part.output_format, request.format, request.header is not None)
            if request.format == "csv" and part.output_format != "csv":
                check_split_header(path, request.header != NO_HEADER)
        return sizes

    def _describe_split(self, part: Part, source: FileRange) -> Part:
        """Return the manifest entry of the split `source`, with the header and quoting settings that a job needs."""
        request = self._request
        if request.record_bytes:
            part = part._replace(output_format=None, header_lines=None)
        elif part.output_format == "csv":
            return part._replace(has_header=True, header_lines=1, quoting=DOUBLED)
        elif request.format == "csv":
            reader = self._open_csv(source.path)
            return part._replace(
                has_header=request.header != NO_HEADER,
                header_lines=reader.count_preamble_lines() if reader.layout else 0,
                quoting=request.quoting or DOUBLED,
            )
        return part._replace(has_header=False if source.start else part.has_header, quoting=NO_QUOTING)

    def _open_csv(self, path: str) -> CsvReader:
        file = InputFile(path, path, encoding=self._request.encoding, as_text=True)
        return CsvReader(file, CsvOptions.from_settings(self._request))

    def _check_input_overlap(self, root: str, input_directory: str, changed_names: set[str]) -> None:
        """Raise `InputError` if `root` is an input directory, or if writing `changed_names` there replaces an input."""
        input_directories = map(os.path.realpath, [input_directory, *self._request.input])
        if os.path.realpath(root) in input_directories or find_replaced_input(self._input_parts, root, changed_names):
            raise InputError(f"the input is in {root} itself; choose another --output")

    def _is_splittable(self, path: str) -> bool:
        """Return True if `path` may be split. By default only plain text is, as a table would lose its header."""
        request = self._request
        if is_compressed_or_archive(path, as_text=not request.record_bytes):
            return False
        if request.record_bytes:
            return request.format != "parquet"
        if self._is_csv_part(path):
            # Each split needs the header, but a job that reads lines would count each copy of it.
            return request.format == "csv"
        if request.format == "csv":  # all splits must be read with the same columns
            layout = self._open_csv(path).layout
            return not (layout and layout.depends_on_rows)
        if self._input_parts[path].header_lines is not None:  # already split as CSV
            return False
        if request.format:
            return request.format != "parquet"
        head = next(read_raw_blocks(path))[:HEAD_BYTES]
        if path.lower().endswith((".csv", ".tsv")) or detect_file_type(head):
            return False
        # UTF-16 and UTF-32 look binary, but a byte order mark shows that they are text.
        return bool(detect_bom(head)[0]) or not is_binary_data(head)

    def _is_csv_part(self, path: str) -> bool:
        """Return True if a job wrote `path` as CSV, according to its manifest or else to its name and header."""
        if output_format := self._input_parts[path].output_format:
            return output_format == "csv"
        header = PART_HEADERS["csv"].encode()
        return (
            bool(PART_NAME.fullmatch(os.path.basename(path)))
            and b"".join(read_raw_blocks(path, 0, len(header))) == header
        )

    def read_blocks(self, name: str) -> Iterator[bytes]:
        """Yield the contents of the split `name`. A CSV split repeats the header, and a text split the BOM."""
        request, (path, start, stop) = self._request, self._sources[name]
        file = InputFile(
            name, path, start, stop, request.record_bytes, request.encoding, as_text=not request.record_bytes
        )
        is_csv_part = self._input_parts[path].output_format == "csv"
        if (start, stop) == (0, None) or request.record_bytes:
            yield from read_raw_blocks(path, start, stop)
        elif is_csv_part or request.format == "csv":
            reader = CsvReader(file, CsvOptions.from_settings(request), is_csv_part)
            if reader.layout:  # in UTF-8, with a byte order mark, which overrides a job's --encoding
                yield codecs.BOM_UTF8 + reader.get_preamble().encode()
                yield from map(str.encode, reader.iter_lines())
        else:
            with file.open_raw() as stream:
                text = TextStream(stream, path, Decoding(request.encoding, "strict"))
                first, end = text.find_line_start(start), stop and text.find_line_start(stop)
            yield from read_raw_blocks(path, 0, text.bom_bytes)
            yield from read_raw_blocks(path, first, end)
