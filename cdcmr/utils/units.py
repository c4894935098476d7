"""Parse and format sizes, rates, delays and counts."""

import re
from math import floor, log10

from cdcmr.errors import InputError

_NUMBER = r"(\d{1,30}(?:\.\d+)?(?:e\+?\d\d?)?)\s*([kmgt]?)"  # the groups are the number and its prefix
_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_MAX_RATE_NUMBER = 1e15  # far above any real link, whatever the prefix
_SECONDS_PER_UNIT = {"us": 1e-6, "ms": 1e-3, "s": 1.0}
_MAX_DELAY_SECONDS = 10.0  # far above any link that TCP works over, so a longer delay has the wrong unit


def parse_size(text: str | int) -> int:
    """Return the bytes in a size such as `512M`, `2GiB` or `1000`. Prefixes are binary, as in `ulimit` and Slurm."""
    match = re.fullmatch(_NUMBER + r"(?:i?b)?", str(text).strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a size; write it like 512M or 2G")
    number, prefix = match.groups()
    bytes_per_unit: int = 1024 ** _PREFIX_POWERS[prefix]
    return int(float(number) * bytes_per_unit)


def parse_rate(text: str) -> float:
    """Return the bytes per second in a rate such as `100mbit` or `1gbit`. Prefixes are decimal, as in `tc`."""
    match = re.fullmatch(_NUMBER + r"bit(?:s?/s)?", str(text).strip().lower())
    if not match:  # not `mbps` either: to `tc` that is bytes, and to most people bits
        raise InputError(f"{text!r} is not a rate; write it with its unit, like 100mbit or 1gbit")
    number, prefix = match.groups()
    if not 0 < float(number) < _MAX_RATE_NUMBER:
        raise InputError(f"{text!r} is not a rate at which anything is sent; give one above zero, like 100mbit")
    return float(number) * 1000.0 ** _PREFIX_POWERS[prefix] / 8


def parse_byte_rate(text: str | float) -> float:
    """Return the bytes per second in a rate such as `400mbit`, or in a size per second such as `50M` or `7e6`."""
    cleaned = str(text).strip().removesuffix("/s")
    try:
        rate = float(cleaned)
    except ValueError:
        rate = parse_rate(cleaned) if "bit" in cleaned.lower() else parse_size(cleaned)
    if not 0 < rate < _MAX_RATE_NUMBER:
        raise InputError(f"{text!r} is not a rate; give bytes a second above zero, like 50M")
    return rate


def parse_delay(text: str) -> float:
    """Return the seconds in a delay such as `10ms`, `500us` or `0.3s`. Only zero needs no unit."""
    cleaned = str(text).strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    if cleaned == "0":
        return 0.0
    match = re.fullmatch(r"(-?)((?:\d{1,30}(?:\.\d+)?|\.\d+)(?:e-?\d\d?)?)\s*(us|ms|s)(?:ecs?)?", cleaned)
    if not match:
        raise InputError(f"{text!r} is not a delay; write it with its unit, like 10ms, 500us or 0.3s")
    sign, number, unit = match.groups()
    if sign:
        raise InputError(f"{text!r} is a negative delay; give 0ms or more")
    seconds = round(float(number) * _SECONDS_PER_UNIT[unit], 9)  # so that 0.3s and 300ms are equal
    if seconds > _MAX_DELAY_SECONDS:
        raise InputError(f"{text!r} is too long a delay; give at most {_MAX_DELAY_SECONDS:g}s, like 10ms")
    return seconds


def parse_delimiter(text: str) -> str:
    """Return the CSV delimiter that the text names or is."""
    delimiter = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t"}.get(text, text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{text!r} is not a delimiter; give comma, semicolon, tab or one character")
    return delimiter


def format_count(count: int, singular: str, plural: str | None = None) -> str:
    """Return a number with the words that agree with it. The plural is by default the singular with an s.

    >>> format_count(1, "node"), format_count(2000, "file"), format_count(1, "rank was", "ranks were")
    ('1 node', '2,000 files', '1 rank was')
    """
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def format_bytes(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count:.0f} B"


def format_seconds(seconds: float) -> str:
    """Return a number of seconds with two decimals, or with two significant digits if it would show as 0.00.

    >>> format_seconds(4), format_seconds(0.012), format_seconds(0.0000417), format_seconds(0)
    ('4.00', '0.01', '0.000042', '0.00')
    """
    text = f"{seconds:.2f}"
    return f"{seconds:.{1 - floor(log10(seconds))}f}" if seconds > 0 and not float(text) else text


def format_rate(bytes_per_second: float) -> str:
    return f"{bytes_per_second * 8 / 1e6:g} Mbit/s"


def format_delay(seconds: float) -> str:
    return f"{seconds * 1000:g} ms"


def serialize_delay(seconds: float) -> str:
    """Return a delay to the microsecond, in the form that `parse_delay` reads.

    >>> serialize_delay(0.0102504)
    '10.25ms'
    """
    return f"{seconds * 1000:.3f}".rstrip("0").rstrip(".") + "ms"


def serialize_rate(bytes_per_second: float) -> str:
    """Return a rate to three significant digits, in the form that `parse_rate` reads.

    >>> serialize_rate(12_345_678)
    '98.8mbit'
    """
    bits = float(f"{bytes_per_second * 8:.3g}")
    units = (("gbit", 10**9), ("mbit", 10**6), ("kbit", 10**3), ("bit", 1))
    return next(f"{bits / size:g}{unit}" for unit, size in units if bits >= size)
