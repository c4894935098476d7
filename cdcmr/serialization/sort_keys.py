"""Convert a key's content to bytes, by which it is grouped and sorted, and to a hash. Compiled by Cython.

`keys.get_content` defines the content. Its *sort key* is a byte string such that equal contents have equal bytes, and
the bytewise order is the order of the keys. So one hash table and one merge serve keys of every type.

>>> contents = [None, -1, 0.5, Decimal("0.6"), 1, "", "a", b"", (), (1, "a"), (1.5,)]
>>> sorted(contents[::-1], key=encode_sort_key) == contents
True
>>> encode_sort_key(("a", 2)).hex(" "), encode_sort_key("word")
('f9 1f 61 00 0e 02 00', b'word')

Each item starts with a tag. A string or a tuple ends with a zero byte, which is below all tags. A str that is the whole
key and starts above `STR_TAG` is just its UTF-8.
"""

from __future__ import annotations

import struct
from decimal import Decimal
from math import floor, inf
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import cython
    from cython import Py_ssize_t, bint, longlong, p_uchar
else:
    from cdcmr.utils import cython_shim as cython

if cython.compiled:
    from cython.cimports.cdcmr.serialization.byte_strings import ByteBuffer, ByteReader
else:
    from cdcmr.serialization.byte_strings import ByteBuffer, ByteReader

STR_TAG = 0x1F  # the tags after it are bytes that UTF-8 never has
FRACTION_TAG = 0xFF  # follows the floor of a number that is not an integer

_NONE = cython.declare(cython.int, 1)
_ZERO = cython.declare(cython.int, 13)  # an integer of n bytes has the tag _ZERO + n, or _ZERO - 1 - n if negative
_BIG = cython.declare(cython.int, 9)  # the n of an integer beyond 64 bits
_INFINITE = cython.declare(cython.int, 10)  # the n of infinity
_BYTES = cython.declare(cython.int, 0xF8)
_TUPLE = cython.declare(cython.int, 0xF9)
_OBJECT = cython.declare(cython.int, 0xFA)

_MIN_INT64, _MAX_INT64 = -(2**63), 2**63 - 1
_MAX_EXPONENT = 10_000  # a Decimal such as 1e999999999 would take too long to convert to integers
_DOUBLE = struct.Struct(">d")
_INVERSION_TABLE = bytes(range(255, -1, -1))


def is_plain(key: Any) -> bint:
    """Return True if `key` is its own content, and `decode_sort_key` restores it. 1.0 would be restored as 1."""
    if type(key) is tuple:
        for item in key:  # noqa: SIM110 (compiled, a loop is faster than a generator)
            if type(item) is not str and not is_plain(item):
                return False
        return True
    if type(key) is int:
        return _MIN_INT64 <= key <= _MAX_INT64
    if type(key) is float:
        return -inf < key < inf and not key.is_integer()
    return type(key) is str or type(key) is bytes or key is None


def encode_sort_key(content: Any) -> bytes:
    if type(content) is str and content >= " ":
        return content.encode("utf-8", "surrogatepass")
    output = ByteBuffer()
    _write_item(output, content)
    return output.to_bytes()


@cython.cfunc
def _write_item(output: ByteBuffer, item: Any) -> None:
    if type(item) is str:
        _write_string(output, STR_TAG, item.encode("utf-8", "surrogatepass"))
    elif type(item) is int:
        _write_integer(output, item)
    elif type(item) is tuple or type(item) is list:
        output.write_byte(_TUPLE if type(item) is tuple else _OBJECT)
        for child in item:
            _write_item(output, child)
        output.write_byte(0)
    elif type(item) is bytes:
        _write_string(output, _BYTES, item)
    elif item is None:
        output.write_byte(_NONE)
    else:
        _write_real(output, item)


@cython.cfunc
def _write_string(output: ByteBuffer, tag: cython.int, string: bytes) -> None:
    """Append `tag`, `string` and a zero byte. The bytes 0 and 1 are escaped as 1 1 and 1 2."""
    data: p_uchar = string
    output.write_byte(tag)
    for index in range(len(string)):
        if data[index] <= 1:
            output.write_byte(1)
        output.write_byte(data[index] + (data[index] <= 1))
    output.write_byte(0)


@cython.cfunc
def _write_tag(output: ByteBuffer, is_negative: bint, size: cython.int) -> None:
    output.write_byte(_ZERO - 1 - size if is_negative else _ZERO + size)


@cython.cfunc
def _write_integer(output: ByteBuffer, integer: Any) -> None:
    """Append the size of `integer`, and its big-endian two's complement without the bytes that repeat the sign."""
    size: Py_ssize_t = 0
    if not _MIN_INT64 <= integer <= _MAX_INT64:
        size = integer.bit_length() // 8 + 1
        _write_tag(output, integer < 0, _BIG)
        _write_integer(output, -size if integer < 0 else size)
        output.write_bytes(integer.to_bytes(size, signed=True))
        return
    number: longlong = integer
    while size < 8 and (~number if number < 0 else number) >> 8 * size:
        size += 1
    _write_tag(output, number < 0, size)
    for index in range(size):
        output.write_byte(number >> 8 * (size - 1 - index) & 0xFF)


@cython.cfunc
def _write_real(output: ByteBuffer, number: Any) -> None:
    """Append the floor of `number`. Unless that is exact, add the nearest float, and then what breaks its ties."""
    nearest = _round_to_float(number)
    exponent = _get_extreme_exponent(number)
    if exponent > 0 or (abs(nearest) == inf and number == nearest):
        _write_tag(output, number < 0, _INFINITE)
    else:
        integer = -int(number < 0) if exponent else floor(number)
        _write_integer(output, integer)
        if integer == number:
            return
    output.write_byte(FRACTION_TAG)
    data = _DOUBLE.pack(nearest)
    output.write_bytes(data.translate(_INVERSION_TABLE) if number < 0 else data)  # the floor has settled the sign
    rounded = nearest if type(number) is float else Decimal.from_float(nearest)
    output.write_byte(1 if number == rounded else 0 if number < rounded else 2)
    if number != rounded:
        _write_integer(output, -exponent if number < 0 else exponent)
        if exponent:
            sign, digits, _ = number.as_tuple()
            number = Decimal((sign, digits, 1 - len(digits)))
        _write_continued_fraction(output, number)


@cython.cfunc
def _write_continued_fraction(output: ByteBuffer, number: Any) -> None:
    """Append the terms of `number`, and infinity. Every second one is negated, since the number falls as it grows."""
    numerator, denominator = number.as_integer_ratio()
    is_negated: bint = False
    while denominator:
        term, remainder = divmod(numerator, denominator)
        _write_integer(output, -term if is_negated else term)
        numerator, denominator, is_negated = denominator, remainder, not is_negated
    _write_tag(output, is_negated, _INFINITE)


@cython.cfunc
def _get_extreme_exponent(number: Any) -> Any:
    """Return the exponent of a Decimal that is too large or too small to convert to integers, and otherwise 0."""
    return number.adjusted() if type(number) is Decimal and number and abs(number.adjusted()) >= _MAX_EXPONENT else 0


@cython.cfunc
def _round_to_float(number: Any) -> Any:
    try:
        return float(number)
    except OverflowError:  # a Fraction, which must be rounded as an equal Decimal is
        return -inf if number < 0 else inf


def decode_sort_key(sort_key: bytes) -> Any:
    """Return the key that has `sort_key`, and for which `is_plain` is true."""
    reader: ByteReader = ByteReader.__new__(ByteReader)
    reader.data, reader.offset, reader.stop = sort_key, 0, len(sort_key)
    return reader.read_text(reader.stop) if STR_TAG < reader.data[0] < _BYTES else _read_item(reader)


@cython.cfunc
def _read_item(reader: ByteReader) -> Any:
    tag: cython.int = reader.data[reader.skip(1)]
    if tag == _TUPLE:
        items = []
        while reader.data[reader.offset]:
            items.append(_read_item(reader))
        reader.skip(1)
        return tuple(items)
    if tag < STR_TAG:
        return None if tag == _NONE else _read_number(reader, tag)
    size: Py_ssize_t = 0
    has_escapes: bint = False
    while reader.data[reader.offset + size]:
        has_escapes |= reader.data[reader.offset + size] == 1
        size += 1
    string = reader.read_bytes(size)
    reader.skip(1)
    if has_escapes:
        string = string.replace(b"\1\1", b"\0").replace(b"\1\2", b"\1")
    return string if tag == _BYTES else string.decode("utf-8", "surrogatepass")


@cython.cfunc
def _read_number(reader: ByteReader, tag: cython.int) -> Any:
    integer: longlong = -1 if tag < _ZERO else 0
    for _ in range(_ZERO - 1 - tag if tag < _ZERO else tag - _ZERO):
        integer = integer * 256 + reader.data[reader.skip(1)]
    if reader.offset == reader.stop or reader.data[reader.offset] != FRACTION_TAG:
        return integer
    data = reader.read_bytes(10)[1:9]
    return _DOUBLE.unpack(data.translate(_INVERSION_TABLE) if integer < 0 else data)[0]


def compute_hash(content: Any) -> Any:
    """Return a hash that is equal for equal contents in every process and every release, since it selects the part."""
    output = ByteBuffer()
    _write_fingerprint(output, content, False)
    return output.compute_crc32()


@cython.cfunc
def _write_fingerprint(output: ByteBuffer, item: Any, is_in_object: bint) -> None:
    """Append the scalars of `item` as text, with commas between them. In an object, a digit for its type leads each."""
    if is_in_object:
        output.write_bytes(_FINGERPRINT_PREFIXES.get(type(item), b"1,"))
    if type(item) is str:
        output.write_bytes(item.encode("utf-8", "surrogatepass"))
    elif type(item) is tuple:
        for index in range(len(item)):
            if index:
                output.write_byte(ord(","))
            _write_fingerprint(output, item[index], is_in_object)
    elif type(item) is list:
        output.write_bytes(item[0].partition(" ")[0].encode() + b",")
        _write_fingerprint(output, item[1], True)
        if is_in_object and len(item) > 2:
            output.write_bytes(b"," + item[2].encode())
    elif type(item) is int and 0 <= item <= _MAX_INT64:
        _write_hex(output, item)
    elif item is None:
        output.write_bytes(b"" if is_in_object else b"None")
    else:
        output.write_bytes(item if type(item) is bytes else _format_number(item))


_FINGERPRINT_PREFIXES = {type(None): b"0", str: b"2,", bytes: b"3,", tuple: b"4,", list: b"5,"}


@cython.cfunc
def _write_hex(output: ByteBuffer, number: longlong) -> None:
    if number >= 16:
        _write_hex(output, number >> 4)
    output.write_byte(number % 16 + (ord("0") if number % 16 < 10 else ord("a") - 10))


@cython.cfunc
def _format_number(number: Any) -> bytes:
    """Return an integer of any type in hexadecimal, and any other number as the nearest float."""
    if type(number) is int:
        return b"%x" % number
    nearest = _round_to_float(number)
    if nearest.is_integer() or abs(nearest) == inf:
        is_exact = number not in (inf, -inf) and not _get_extreme_exponent(number) and floor(number) == number
        if is_exact or abs(nearest) < inf:
            return b"%x" % floor(number if is_exact else nearest)
    return repr(nearest).encode()
