"""Compressed files and archives are read as their members, and corrupt ones are rejected."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import run_python

from cdcmr import InputError, Job, context, run_local
from cdcmr.utils.zstd import zstd

MEMBERS = {"./a.txt": b"one\ntwo", "deep/b.txt": "thr\u00e9e\r\n".encode("utf-16"), "c.gz": gzip.compress(b"four\n")}
HIDDEN = {"_SUCCESS": b"no", "__MACOSX/deep/b.txt": b"\xff", "deep/._b.txt": b"\xff", ".git/config": b"no"}
EXPECTED_LINES = [("f/a.txt", "one"), ("f/a.txt", "two"), ("f/c.gz", "four"), ("f/deep/b.txt", "thr\u00e9e")]
COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress]
NAMED_LINES = Job(
    mapper=lambda line: [(context.file, line)], reducer=lambda file, lines: [(file, line) for line in lines]
)


def make_tar(members, tar_format=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=tar_format) as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def make_zip(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def read_lines(data, name="f"):
    return run_local(NAMED_LINES, {name: data}, functions=1, split=100).results()


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_detected_by_content(compress):
    assert read_lines(compress(b"a\nb") + compress(b"c\n"), "log.1") == [("log.1", "a"), ("log.1", "bc")]


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
@pytest.mark.parametrize("pack", [make_tar, make_zip, lambda members: make_tar(members, tarfile.GNU_FORMAT)])
def test_members_are_read_as_files(pack, compress):
    data = compress(pack(MEMBERS | HIDDEN))
    assert read_lines(data) == EXPECTED_LINES
    assert dict(run_local("wordcount", {"f": data}).results()) == {word: "1" for _, word in EXPECTED_LINES}


def test_nested_and_concatenated_archives():
    assert read_lines(make_tar({"x.zip": make_zip({"y": b"in"})}) + make_tar({"z": b"after"})) == [
        ("f/x.zip/y", "in"),
        ("f/z", "after"),
    ]
    data = b"deep"
    for _ in range(7):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="packed more than"):
        read_lines(data)


@pytest.mark.parametrize(
    "text",
    ["BZh91AY&SY is a magic", "PK is a name", "x" * 257 + "ustar  y", "PAR1 SEQ ORC", "%PDF-1.4 is old", "one\0two"],
)
def test_text_with_magic_number_is_read_as_text(text):
    assert read_lines(text, "f.gz") == [("f.gz", text)]


@pytest.mark.parametrize(
    "pack",
    [make_tar, make_zip, *(lambda members, compress=compress: compress(make_tar(members)) for compress in COMPRESSORS)],
)
def test_truncated_archive_is_rejected(pack):
    rng = random.Random(0)
    data = pack({name: rng.randbytes(512).hex().encode() for name in "abc"})
    end = len(data.rstrip(b"\0"))
    for size in {*range(300, end, 97), *range(512, end + 1, 512)}:
        with pytest.raises(InputError, match=r"cannot read f\b"):
            read_lines(data[:size])


def test_corrupt_later_header_or_checksum_is_rejected():
    archive_bytes = make_tar({"a": b"1", "b": b"2"})
    packed = gzip.compress(archive_bytes)
    for corrupt in (archive_bytes[:1030] + b"X" + archive_bytes[1031:], packed[:-6] + b"XX" + packed[-4:]):
        with pytest.raises(InputError, match="cannot read"):
            read_lines(corrupt)


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_corrupt_later_stream_is_rejected(compress):
    with pytest.raises(InputError, match="cannot read f"):
        read_lines(compress(b"a\n") + b"X" + compress(b"b\n")[1:])


def test_streams_after_xz_padding_are_read():
    assert read_lines(lzma.compress(b"a\n") + bytes(8) + lzma.compress(b"b\n") + bytes(4)) == [("f", "a"), ("f", "b")]


def test_concatenated_zip_files_are_rejected():
    with pytest.raises(InputError, match="concatenated"):
        read_lines(make_zip({"a": b"1"}) + make_zip({"b": b"2"}))


def make_tar_header(kind, size, name="x"):
    info = tarfile.TarInfo(name)
    info.type, info.size = kind, size
    return info.tobuf(tarfile.GNU_FORMAT)


def make_pax_header(**fields):
    info = tarfile.TarInfo("_hidden")
    info.pax_headers = fields
    return info.tobuf(tarfile.PAX_FORMAT)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, lzma.compress])
@pytest.mark.parametrize(
    "header",
    [
        make_tar_header(tarfile.GNUTYPE_LONGNAME, 1 << 40),
        make_tar_header(tarfile.XHDTYPE, 1 << 40),
        make_tar_header(tarfile.GNUTYPE_LONGNAME, 0) * 2000,
        make_tar_header(tarfile.REGTYPE, 1 << 40),
        make_tar_header(tarfile.REGTYPE, 1 << 70, "_hidden"),
        make_tar_header(tarfile.REGTYPE, -512, "_hidden"),
        make_tar_header(tarfile.REGTYPE, 0, "x" * 9999),
        make_pax_header(size="-1536"),
        make_pax_header(size=str(1 << 70)),
        make_pax_header(**{"GNU.sparse.map": "x"}),
    ],
    ids=range(10),
)
def test_invalid_size_in_tar_header_gives_short_error(header, compress):
    with pytest.raises(InputError, match=r"^(cannot read )?f\b.{,150}$"):
        read_lines(compress(header + bytes(1024)))


LIMITED_RUN = """
import resource, sys, cdcmr, psutil
cdcmr.run_local("wordcount", {"f": "x"})
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (1 << 29),) * 2)
for name in sys.argv[1:]:
    try:
        cdcmr.run_local("wordcount", {name: open(name, "rb").read()})
    except cdcmr.InputError as error:
        print(error)
"""


def test_dictionary_beyond_address_space_is_rejected():
    xz = bytearray(lzma.compress(b"a\n"))
    xz[16] = 40  # the block header's dictionary size: 4 GiB
    xz[20:24] = zlib.crc32(xz[12:20]).to_bytes(4, "little")
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("a", b"a\n")
    files = {
        "in.xz": xz,
        "in.zip": file.getvalue().replace(b"\x5d\0\0\x80\0", b"\x5d\xff\xff\xff\xff"),
        "window.zst": b"\x28\xb5\x2f\xfd\0\xa8\x09\0\0a",
        "content.zst": b"\x28\xb5\x2f\xfd\xc0\0" + (1 << 40).to_bytes(8, "little") + b"\x09\0\0a",
    }
    for name, data in files.items():
        Path(name).write_bytes(data)
    Path("limited.py").write_text(LIMITED_RUN)
    errors = run_python("limited.py", *files).stdout.splitlines()
    assert [error.partition(":")[0] for error in errors] == [f"cannot read {name}" for name in files]


def make_npy(save=np.save):
    save(file := io.BytesIO(), np.arange(9))
    return file.getvalue()


@pytest.mark.parametrize(
    "data, message",
    [
        (b"\x89PNG\r\n\x1a\n\0\0", "is a PNG image, not text"),
        (b"%PDF-1.7\n%\xe2\xe3", "is a PDF document"),
        (make_npy(), "is a NumPy array"),
        (make_npy(np.savez), "arr_0.npy is a NumPy array"),
        (pickle.dumps(list(range(9))), "pickle"),
        (make_zip({"[Content_Types].xml": b"<x/>"}), "Office document"),
        (random.Random(0).randbytes(5000), "binary data"),
        (make_tar(HIDDEN), "only hidden files"),
    ],
    ids=range(8),
)
def test_error_names_binary_format(data, message):
    with pytest.raises(InputError, match=message) as caught:
        read_lines(data)
    assert "--encoding" not in str(caught.value)


def test_block_level_job_reads_stored_bytes():
    files = {"a.npz": make_npy(np.savez), "b.log": gzip.compress(b"packed"), "c.gz": gzip.compress(b"unpacked")}
    job = Job(map_file=lambda file: [file.read()], reduce_function=lambda function, buffers: buffers)
    assert run_local(job, files, functions=1).parts == [files["a.npz"] + files["b.log"] + b"unpacked"]
