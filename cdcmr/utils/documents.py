"""Read and write the small text files that describe a run, and recognise those that cdcmr has written."""

import codecs
import json
import os
import re

from cdcmr.errors import InputError, translate_os_error
from cdcmr.utils import file_mirror

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BOM_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


def detect_bom(head: bytes) -> tuple[str | None, int]:
    """Return the encoding that a file's first bytes declare and the length of the mark, or (None, 0) without a mark."""
    for bom, encoding in _BOM_ENCODINGS.items():
        if head.startswith(bom):
            return encoding, len(bom)
    return None, 0


MAX_DOCUMENT_BYTES = 64 << 20  # a document is read whole, so a data file that is passed by mistake must be refused
MAX_ENTRIES = 5_000_000  # in all its lists and mappings; YAML aliases can make a small file expand to any size


def read_document_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return the contents of a small file, or of the copy that the launcher has sent in its place."""
    try:
        with open(file_mirror.get_mirrored_path(path), "rb") as file:
            data = file.read(MAX_DOCUMENT_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_DOCUMENT_BYTES:
        raise InputError(f"{path} is larger than {MAX_DOCUMENT_BYTES >> 20} MiB, the limit for such a file")
    return data


def read_document(path: str | os.PathLike[str]) -> str:
    """Return the text of a file, which is UTF-8 unless a byte-order mark says otherwise."""
    data = read_document_bytes(path)
    encoding, bom_length = detect_bom(data)
    try:
        text = data[bom_length:].decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not {error.encoding}; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} has NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")
    return text


def write_document(path: str, text: str) -> None:
    with translate_os_error(f"write {path}"), open(path, "w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)


def format_json(item: object) -> str:
    return json.dumps(item, indent=2) + "\n"


# For each kind of auxiliary output, a pattern that matches the start of one that cdcmr has written.
_SIGNATURES = {
    "report": rb'\{\s*"format": \d+,\s*"version": "[^"]*",\s*"job": .*"output_digest": ',
    "trace": rb"cluster,z,sender,receivers,bytes,start,end\n",
    "JSON comparison": rb'\{\s*"format": \d+,\s*("command": [^\n]*\s*)?"baseline": .*"output_digest": ',
    "CSV comparison": rb"name,scheme,replicas,transport,compress,nodes,load,",
    "HTML comparison": rb"<!doctype html>.{0,200}<title>cdcmr: ",
    "LaTeX comparison": rb"% Written by `cdcmr compare`",
    "sweep table": rb"(bias|nodes,replicas),sample,[^\n]*\bosct,fsct,",
    "figure": rb"\x89PNG.{0,200}Software\0cdcmr|%PDF.*/Creator \(cdcmr\)|<\?xml.{0,2000}<dc:title>cdcmr</dc:title>",
    "probe result": rb"# Measured by `cdcmr probe`(?!.*\ngroups:)",  # only the user adds `groups`
    "placement": rb"nodes:\n- name: ",
}


def identify_auxiliary_output(path: str) -> str | None:
    """Return the kind of auxiliary output that `path` has, or None if cdcmr did not write it."""
    with translate_os_error(f"read {path}"), open(path, "rb") as file:
        data = file.read(min(os.path.getsize(path), MAX_DOCUMENT_BYTES))
    return next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, data, re.DOTALL)), None)
