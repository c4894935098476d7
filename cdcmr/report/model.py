"""`Report`, the public result of a run."""

import os
import pickle
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

from cdcmr.errors import InputError
from cdcmr.io.manifest import read_manifest
from cdcmr.io.output import format_part_name
from cdcmr.io.streams import HEAD_BYTES, is_binary_part


class Report:
    """What a run measured, and where its output is. `cdcmr.run` returns it.

    It prints as the table that `cdcmr run` shows, and a notebook shows it as HTML. docs/report.md defines every field.

    Args:
        fields: A report as `to_dict` returns it, or as read from the JSON file of `cdcmr run --report`.

    Attributes:
        load: The bytes that the shuffle sent, counting each message once, over the bytes of all intermediate values.
        seconds: The wall-clock time of each phase, such as "map", "shuffle" and "reduce", and the "total".
        bytes: The sizes of the "values" and the "output", and the traffic, such as "broadcast" and "delivered".
        counters: The user-defined counters, from `context.count`.

    Example:
        `cdcmr run wordcount --output output --report run.json` has counted a few words on three nodes.

        >>> import cdcmr, json, pathlib
        >>> report = cdcmr.Report(json.loads(pathlib.Path("run.json").read_text()))
        >>> dict(report.results(value=int))["to"]
        3
        >>> report.parts()
        ['output/part-00000', 'output/part-00001', 'output/part-00002']
        >>> round(report.load, 2), round(report.to_dict()["uncoded_load"], 2)
        (0.32, 0.62)
    """

    def __init__(self, fields: dict[str, Any]) -> None:
        # A report passes through every rank and supervisor, and may list thousands of rounds that few of them read.
        self._pickled_fields = pickle.dumps(fields)
        self.load: float = fields["load"]
        self.seconds: dict[str, float] = fields["seconds"]
        self.bytes: dict[str, Any] = fields["bytes"]
        self.counters: dict[str, int] = fields["counters"]
        self._trace: str | None = None  # carries the --trace CSV from rank 0 to the process that writes it

    @cached_property
    def _fields(self) -> dict[str, Any]:
        return self.to_dict()

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the whole report, as `cdcmr run --report` writes it."""
        fields: dict[str, Any] = pickle.loads(self._pickled_fields)
        return fields

    def parts(self) -> list[str]:
        """Return the paths of the output files, one for each reduce function.

        If each node has its own output directory, a path is in the first directory that contains the file.
        """
        directories = [self._fields["output"]]
        if "{rank}" in directories[0] and "output" in self._fields["nodes"][0]:
            directories = [node["output"] for node in self._fields["nodes"]]

        def locate_part(function_index: int) -> str:
            paths = [os.path.join(directory, format_part_name(function_index)) for directory in directories]
            return next(filter(os.path.exists, paths), paths[0])

        return list(map(locate_part, range(self._fields["functions"])))

    def results(self, key: Callable[[str], Any] = str, value: Callable[[str], Any] = str) -> Iterator[tuple[Any, Any]]:
        """Read the output's pairs from its files.

        Args:
            key: The function that converts each key from text, such as `int`.
            value: The function that converts each value from text.

        Yields:
            The (key, value) pairs, one output file after another.

        Raises:
            InputError: Some of the output is not on this host. `cdcmr collect` fetches it. Or the job has written
                binary data, which must be read from `parts()`.
        """
        from cdcmr.io.formats import read_part

        paths, output_format = self.parts(), self._fields.get("output_format", "pairs")
        present = {os.path.basename(path) for path in paths if os.path.exists(path)}
        for directory in dict.fromkeys(map(os.path.dirname, paths)):
            if manifest := read_manifest(directory):
                manifest.get_present_sizes(directory)
                manifest.require_parts(present, f"on this host, {self._fields['output']}")
        for path in paths:
            if os.path.basename(path) not in present:
                raise InputError(f"{path} is not on this host; `cdcmr collect` fetches it from where it was reduced")
            if output_format == "pairs" and _is_binary(path):
                raise InputError(f"{path} is binary data, and not lines of pairs; read the files that `parts()` lists")
        for path in paths:
            for key_text, value_text in read_part(path, output_format):
                yield key(key_text), value(value_text)

    def __repr__(self) -> str:
        from cdcmr.report import layout, run_view

        return layout.render_text(*run_view.build_run_view(self._fields))

    def _repr_html_(self) -> str:
        """Return the report as HTML. Jupyter looks for a method of this name."""
        from cdcmr.report import layout, run_view

        return layout.render_html(*run_view.build_run_view(self._fields))


def _is_binary(path: str) -> bool:
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
        file.seek(-1 if head else 0, os.SEEK_END)
        return is_binary_part(head, file.read(1))
