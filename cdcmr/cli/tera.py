"""`cdcmr teragen` and `cdcmr teravalidate`."""

import argparse

from cdcmr.cli.arguments import Subparsers, add_command
from cdcmr.errors import JobError
from cdcmr.utils.units import format_count


def add_teragen_parser(subparsers: Subparsers) -> None:
    example = "\n  cdcmr teragen --records 1000000 --files 20 --output data"
    summary = "generate input for terasort, as Hadoop's TeraGen does"
    add = add_command(subparsers, "teragen", summary, example, generate_records).add_flag
    add("--records N", "write this many records, of 100 bytes each", type=int, required=True)
    add("--files F", "divide the records among this many files", type=int, default=1)
    add("--output DIR", "write the files part-00000, part-00001, ... to this directory", required=True)
    add("--overwrite", "replace the part files that the directory already has")


def add_teravalidate_parser(subparsers: Subparsers) -> None:
    example = "\n  cdcmr teravalidate sorted --checksum 7a27e2d0d55de"
    summary = "check that records are sorted, and print their checksum"
    add = add_command(subparsers, "teravalidate", summary, example, validate_records).add_flag
    add("directory DIR", "the directory to check, such as the output of terasort")
    add("--checksum HEX", "fail unless the records have this checksum", type=hexadecimal)


def hexadecimal(text: str) -> int:
    """Parse `text` as a base-16 integer. argparse shows this function's name as the type in its error message."""
    return int(text, 16)


def generate_records(arguments: argparse.Namespace) -> None:
    from cdcmr import tera

    tera.generate(arguments.output, arguments.records, arguments.files, arguments.overwrite)


def validate_records(arguments: argparse.Namespace) -> None:
    from cdcmr import tera

    records, checksum = tera.validate(arguments.directory)
    if (expected := arguments.checksum) not in (None, checksum):
        raise JobError(f"the checksum of {format_count(records, 'sorted record')} is {checksum:x}, not {expected:x}")
    print(f"records\t{records}\nchecksum\t{checksum:x}\norder\tsorted")
