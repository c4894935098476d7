"""The user's options for CSV input. This module is cheap to import."""

from collections.abc import Callable
from typing import Any, NamedTuple

from cdcmr.errors import InputError, check_minimum

NO_HEADER = "none"
DOUBLED, BACKSLASH, NO_QUOTING = QUOTING_STYLES = "doubled", "backslash", "none"
IncrementCounter = Callable[[str, int], None]  # takes a counter's name and an amount


class CsvOptions(NamedTuple):
    """The CSV flags. Each field has the name of its flag, and is falsy unless that flag was given."""

    delimiter: str | None = None
    header: int | str | None = None  # the header's line, or NO_HEADER
    quoting: str | None = None  # None reads like DOUBLED, but rejects quotes that may be unescaped
    ragged: bool = False
    row_names: bool = False

    @classmethod
    def from_settings(cls, settings: object) -> "CsvOptions":
        """Return the options from the attributes of `settings`, which is a run's settings or a request."""
        return cls(*(getattr(settings, name) for name in cls._fields))

    @property
    def header_line(self) -> int | None:
        """The header's line number, or None unless `--header` gave one."""
        return self.header if isinstance(self.header, int) else None


def parse_header_option(value: Any) -> int | str:
    """Parse the `value` of `--header` as a line number or NO_HEADER."""
    text = str(value).strip().lower()
    if text == NO_HEADER:
        return NO_HEADER
    try:
        line = int(text)
    except ValueError:
        raise InputError(f"--header must be a line number or none, not {value!r}") from None
    check_minimum("--header", line, 1)
    return line
