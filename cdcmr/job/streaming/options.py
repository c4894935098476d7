"""Hadoop's configuration options for a Streaming job, and its key-field partitioner and comparator."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any, NamedTuple

from cdcmr.errors import InputError
from cdcmr.job.definition import Job

_DEPRECATED_NAMES = {
    "mapreduce.job.reduces": "mapred.reduce.tasks",
    "mapreduce.output.textoutputformat.separator": "mapred.textoutputformat.separator",
    "mapreduce.map.output.key.field.separator": "map.output.key.field.separator",
    "mapreduce.partition.keypartitioner.options": "mapred.text.key.partitioner.options",
    "mapreduce.partition.keycomparator.options": "mapred.text.key.comparator.options",
    "mapreduce.job.partitioner.class": "mapred.partitioner.class",
    "mapreduce.job.output.key.comparator.class": "mapred.output.key.comparator.class",
}
_HADOOP_PREFIX = re.compile(
    r"(mapred|mapreduce|stream|(map|reduce)\.output|num\.key|key\.value\.separator|textinputformat|xmlinput)\."
)
# Options that tune Hadoop but cannot change a job's result. They are ignored.
_IGNORED_OPTIONS = re.compile(
    r"job\.(name|priority|tags|maps|acl-|ubertask|jvm|reuse|running|classloader|user\.classpath|counters)|map\.tasks$"
    r"|queue|memory|java\.opts|vcores|speculative|timeout|attempts|\.io\.sort\.|slowstart|shuffle\.|\.log\.level"
    r"|map\.output\.compress|compress\.map\.output|compress(ion)?\.(codec|type)|framework\.name|buffer\.percent"
)
# Options that are accepted with the one value that describes what cdcmr does.
_FIXED_VALUES = {
    "mapreduce.output.fileoutputformat.compress": "false",
    "mapred.output.compress": "false",
    "mapreduce.input.fileinputformat.input.dir.recursive": "true",
    "mapred.input.dir.recursive": "true",
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "true",
    "stream.map.input.ignoreKey": "true",
    **{f"stream.{phase}.{stream}": "text" for phase in ("map", "reduce") for stream in ("input", "output")},
}

# -kFIELD[.BYTE][FLAGS][,FIELD[.BYTE][FLAGS]]
_KEY_OPTION = re.compile(r"-k\s*([1-9]\d*)(?:\.([1-9]\d*))?([nr]*)(?:,(\d+)(?:\.(\d+))?([nr]*))?(?!\S)")
_NUMBER = re.compile(rb"-?(?:\d+\.?\d*|\.\d+)")


def apply_options(job: Job, params: Mapping[str, str]) -> tuple[Job, int | None]:
    """Validate the Hadoop options among `params`. Return the job that they make of `job`, and their reducer count."""
    options = HadoopOptions(params)
    options.check_supported()
    if options.reduce_count == 0 or job.map_only:
        job = replace(job, reducer=None, combiner=None, partitioner=None)
    if callable(job.reducer or job.mapper) and options.output_separator != "\t":
        raise InputError(
            "mapreduce.output.textoutputformat.separator applies only to a command's output; "
            "remove it, and use --output-format"
        )
    return job, options.reduce_count or None


class LineFormat(NamedTuple):
    """How a line of a command's output divides into a key and a value."""

    separator: str
    key_field_count: int

    def split_lines(self, lines: Iterable[str]) -> Iterator[tuple[str, str]]:
        """Return the (key, value) pair of each line. A line with too few separators is a key with an empty value."""
        separator, count = self

        def split_line(line: str) -> tuple[str, str]:
            fields = line.split(separator, count)
            return (separator.join(fields[:count]), fields[count]) if len(fields) > count else (line, "")

        return map(split_line, lines) if count > 1 else (line.partition(separator)[::2] for line in lines)


class HadoopOptions:
    """The Hadoop options among a job's parameters, each of which may have its current or its deprecated name.

    `map_output` is the format of the mapper's lines, and `reduce_output` that of the combiner's and the reducer's.
    `reduce_count`, `partition_fields` and `sort_fields` are None unless an option sets them.
    """

    def __init__(self, params: Mapping[str, str]) -> None:
        """Parse the options. Raise InputError if one is malformed."""
        self._unread = dict(params)  # parsing removes each option that takes effect
        self.checks_exit_status = self._pop_text("stream.non.zero.exit.is.failure").lower() != "false"
        self.map_output = self._pop_line_format("map")
        self.reduce_output = self._pop_line_format("reduce")
        self.reduce_input_separator = self._pop_separator("stream.reduce.input.field.separator")
        self.output_separator = self._pop_separator("mapreduce.output.textoutputformat.separator")
        self.reduce_count = self._pop_integer("mapreduce.job.reduces", minimum=0)

        separator = self._pop_separator("mapreduce.map.output.key.field.separator")
        partition_options = self._pop_text("mapreduce.partition.keypartitioner.options")
        if field_count := self._pop_integer("num.key.fields.for.partition", minimum=1):
            partition_options = f"-k1,{field_count}"
        sort_options = self._pop_text("mapreduce.partition.keycomparator.options")
        self.partition_fields = KeyFields(partition_options, separator) if partition_options else None
        self.sort_fields = KeyFields(sort_options, separator) if sort_options else None

    def check_supported(self) -> None:
        """Raise InputError for a Hadoop option that could change the result, and that cdcmr does not implement."""
        for name, supported in (
            ("mapreduce.job.partitioner.class", ("KeyFieldBasedPartitioner", "HashPartitioner")),
            ("mapreduce.job.output.key.comparator.class", ("KeyFieldBasedComparator",)),
        ):
            if not (java_class := self._pop_text(name, supported[0])).endswith(supported):
                raise InputError(f"cdcmr cannot run the Java class {java_class}; {name} may be {supported[0]}")
        for name, value in self._unread.items():
            is_accepted = _IGNORED_OPTIONS.search(name) or _FIXED_VALUES.get(name) == value.lower()
            if _HADOOP_PREFIX.match(name) and not is_accepted:
                remedy = "use --split" if ".split." in name else "remove it, or rename it if it is the job's own"
                raise InputError(
                    f"cdcmr does not implement the Hadoop option {name}, which could change the result; {remedy}"
                )

    def _pop_text(self, name: str, default: str = "") -> str:
        aliases = (name, _DEPRECATED_NAMES.get(name, name))
        values = {alias: self._unread.pop(alias) for alias in aliases if alias in self._unread}
        if len(set(values.values())) > 1:
            raise InputError(f"{' and '.join(values)} are one Hadoop option, but have different values; remove one")
        return next(iter(values.values()), default)

    def _pop_separator(self, name: str) -> str:
        """Return a separator, which is a tab by default. A backslash and `t` also mean a tab."""
        return self._pop_text(name).replace("\\t", "\t") or "\t"

    def _pop_integer(self, name: str, minimum: int) -> int | None:
        if not (text := self._pop_text(name).strip()):
            return None
        if not text.isdecimal() or int(text) < minimum:
            raise InputError(f"{name} must be a whole number of at least {minimum}, not {text!r}")
        return int(text)

    def _pop_line_format(self, phase: str) -> LineFormat:
        field_count = self._pop_integer(f"stream.num.{phase}.output.key.fields", minimum=1)
        return LineFormat(self._pop_separator(f"stream.{phase}.output.field.separator"), field_count or 1)


class KeyFields:
    """Partitions or sorts keys by the ranges that the options of `sort` select.

    These options sort by the first field, and then by the second as a number, in reverse:

    >>> fields = KeyFields("-k1,1 -k2,2nr", separator=".")
    >>> sorted([b"b.1", b"a.9", b"a.10"], key=fields.make_sort_key)
    [b'a.10', b'a.9', b'b.1']
    """

    def __init__(self, options: str, separator: str) -> None:
        self._separator = separator.encode()
        other_words = _KEY_OPTION.sub("", options).split()
        for word in other_words:
            if not re.fullmatch(r"-[nr]+", word):
                raise InputError(f"cannot read {word!r} in the key options {options!r}; write them like -k1,1 -k2,2nr")
        # Fields and bytes count from 1. A last field of 0 means the key's end, and a last byte of 0 the field's.
        self._ranges: list[tuple[int, int, int, int]] = []
        self._flags: list[str] = []  # of each range: `n` for numeric, and `r` for reverse
        matches = _KEY_OPTION.findall(options) or _KEY_OPTION.findall("-k1")
        for first_field, first_byte, first_flags, last_field, last_byte, last_flags in matches:
            self._ranges.append((int(first_field), int(first_byte or 1), int(last_field or 0), int(last_byte or 0)))
            self._flags.append(first_flags + last_flags or "".join(other_words))

    def compute_partition(self, key: bytes, function_count: int) -> int:
        """Return the index of the reduce function of `key`, which is the one that Hadoop would choose.

        Hadoop computes Java's 32-bit string hash over signed bytes, and clears the sign bit.
        """
        hash_code = 0
        for selection in filter(None, self._select_ranges(key)):
            for byte in memoryview(selection).cast("b"):
                hash_code = (31 * hash_code + byte) % 2**32
        return hash_code % 2**31 % function_count

    def make_sort_key(self, key: bytes) -> tuple[Any, ...]:
        """Return a value that sorts as the key should. Keys whose selected ranges tie are in the order of their bytes.

        A missing field comes before all others, or after them in reverse order.
        """
        terms: list[Any] = []
        for selection, flags in zip(self._select_ranges(key), self._flags, strict=True):
            reverse = "r" in flags
            if selection is None:
                terms.append((1,) if reverse else (-1,))  # the terms of present fields start with 0
            elif "n" in flags:
                match = _NUMBER.match(selection)
                number = Decimal(match[0].decode() if match else 0)
                terms.append((0, number.copy_negate() if reverse else number))
            elif reverse:
                # Invert each byte. The final 256 is above every byte, so a prefix comes after what extends it.
                terms.append((0, (*(255 - byte for byte in selection), 256)))
            else:
                terms.append((0, selection))
        return (*terms, key)

    def _select_ranges(self, key: bytes) -> list[bytes | None]:
        """Return the bytes that each range selects, or None where the key ends before the range starts."""
        fields = key.split(self._separator)

        def get_field_offset(field: int) -> int:
            return sum(map(len, fields[: field - 1])) + len(self._separator) * (field - 1)

        selections: list[bytes | None] = []
        for first_field, first_byte, last_field, last_byte in self._ranges:
            start = get_field_offset(first_field) + first_byte - 1
            stop = None
            if 0 < last_field <= len(fields):
                stop = get_field_offset(last_field) + (last_byte or len(fields[last_field - 1]))
            selections.append(key[start:stop] if first_field <= len(fields) and start < len(key) else None)
        return selections
