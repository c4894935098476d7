"""Sort 100-byte records by their first 10 bytes. Records with equal keys keep their input order.

Map sorts each block of a file and partitions it at the splitters. Reduce merges those sorted runs one
narrow range of keys at a time, so it works in cache and needs no more memory for more data. Merely partitioning in Map
would save little, since moving the records costs more than ordering them, and Reduce would then miss the cache.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from tempfile import TemporaryFile

import numpy as np
from numpy.typing import NDArray

from cdcmr import InputFile, context

RECORD_BYTES = 100

_SAMPLES_PER_FUNCTION = 3000  # the functions' shares then differ by about 1/√3000, or 2 %
_MAX_SAMPLED_FUNCTIONS = 100  # more functions add no samples, so that sampling stays quick
_MIN_SAMPLES_PER_FILE = 4
_MIN_BLOCK_BYTES = 2 << 20  # small enough to sort in cache
_MIN_RANGE_BYTES = 4 << 20  # without a memory limit. Each range also costs a binary search in every run
# A merge takes a slice of every run for every range. Small slices are mostly overhead, and below the minimum, a further
# pass over the data is cheaper.
_TARGET_SLICE_BYTES, _MIN_SLICE_BYTES = 4000, 1000
_MIN_FAN_IN = 16  # runs that one pass merges, however small the memory limit is
_MAX_RANGES = 128  # a merge of more first divides its runs coarsely, which bounds the size of its tables
_BLOCKS_IN_MEMORY = 16  # sorting copies a block several times, so it may take only this fraction of the memory limit
_SAMPLES_PER_RANGE = 64  # at least this many keys are sampled to choose each range bound of the merge
_OFFSET_MULTIPLIER = 7919  # a prime, so that its multiples spread over the offsets at which runs start sampling

Bytes = NDArray[np.uint8]
Records = NDArray[np.void]
Keys = NDArray[np.bytes_]

# Whole records are moved as opaque items; the fields are views for comparing them.
_RECORD = np.dtype((np.void, RECORD_BYTES))
_FIELDS = np.dtype({"names": ["key", "head"], "formats": ["S10", ">u8"], "offsets": [0, 0], "itemsize": RECORD_BYTES})
# A binary search compares whole records with padded keys, because NumPy would first copy a strided view of the keys.
_PADDED_KEY = np.dtype((np.bytes_, RECORD_BYTES))


def sample(file: InputFile) -> tuple[Keys, int]:
    """Return evenly spaced keys of a file, and its number of records."""
    total_samples = _SAMPLES_PER_FUNCTION * min(context.functions, _MAX_SAMPLED_FUNCTIONS)
    data, records = file.sample(max(_MIN_SAMPLES_PER_FILE, total_samples // context.files))
    return _get_keys(np.frombuffer(data, _RECORD)).copy(), records


def prepare(samples: Sequence[tuple[Keys, int]]) -> tuple[Keys, int]:
    """Return the splitters, which are quantiles of the sampled keys, and the size of a block in bytes."""
    keys = np.concatenate([keys for keys, _ in samples])
    if not len(keys):
        return np.zeros(context.functions - 1, _PADDED_KEY), _MIN_BLOCK_BYTES
    # Each sampled key stands for an equal share of its file's records.
    weights = np.concatenate([np.full(len(keys), records / max(len(keys), 1)) for keys, records in samples])
    order = np.argsort(keys, kind="stable")
    records_up_to = np.cumsum(weights[order])
    total_records = records_up_to[-1]
    quantiles = total_records * np.arange(1, context.functions) / context.functions
    splitters = keys[order[np.searchsorted(records_up_to, quantiles)]].astype(_PADDED_KEY)
    # There are total / block runs, and a range is one block, so a slice has block² / total bytes.
    block_bytes = max(_MIN_BLOCK_BYTES, int((total_records * RECORD_BYTES * _TARGET_SLICE_BYTES) ** 0.5))
    return splitters, _limit_to_memory(block_bytes)


def _limit_to_memory(block_bytes: int) -> int:
    return min(block_bytes, context.memory // _BLOCKS_IN_MEMORY) if context.memory else block_bytes


def map_file(file: InputFile) -> Iterator[list[Bytes]]:
    """Sort each block of a file, and yield it as one sorted run for each function."""
    splitters, block_bytes = context.shared
    for block in file.blocks(block_bytes):
        records = _sort_records(np.frombuffer(block, _RECORD))
        bounds = records.view(_PADDED_KEY).searchsorted(splitters) * RECORD_BYTES
        data = records.view(np.uint8)
        yield [data[start:stop] for start, stop in pairwise([0, *bounds.tolist(), len(data)])]


def reduce_function(function: int, buffers: Sequence[Bytes]) -> Iterator[Records]:
    """Yield the records of all runs in order. If the memory limit is too small for so many runs, merge in passes."""
    # There may be thousands of runs, and memoryviews slice and join faster than arrays.
    runs = [buffer.data for buffer in buffers if len(buffer)]
    min_bytes = context.shared[1] if context.memory else max(_MIN_RANGE_BYTES, context.shared[1])
    range_bytes = _limit_to_memory(max(min_bytes, len(runs) * _TARGET_SLICE_BYTES))
    fan_in = max(_MIN_FAN_IN, range_bytes // _MIN_SLICE_BYTES)
    range_size = max(1, range_bytes // RECORD_BYTES)
    while len(runs) > fan_in:
        runs = _merge_groups(runs, fan_in, range_size)
    yield from _merge_runs(runs, range_size)


def _merge_groups(runs: Sequence[memoryview], fan_in: int, range_size: int) -> list[memoryview]:
    """Merge every `fan_in` consecutive runs into one. The new runs are in a scratch file, which they keep alive."""
    with TemporaryFile(dir=context.scratch) as file:
        offsets = [0]
        for first in range(0, len(runs), fan_in):
            for records in _merge_runs(runs[first : first + fan_in], range_size):
                file.write(records.view(np.uint8).data)
            offsets.append(file.tell())
        file.flush()
        merged = np.memmap(file, np.uint8, "r").data
    return [merged[start:stop] for start, stop in pairwise(offsets)]


def _merge_runs(runs: Sequence[memoryview], range_size: int) -> Iterator[Records]:
    """Yield the records of sorted runs in stable order, about `range_size` of them at a time."""
    if not (record_count := sum(map(len, runs)) // RECORD_BYTES):
        return
    is_coarse = record_count > _MAX_RANGES * range_size
    size = max(_MAX_RANGES // 4 * range_size, record_count // _MAX_RANGES) if is_coarse else range_size
    for starts, stops in pairwise(_compute_range_bounds(runs, size) * RECORD_BYTES):
        slices = [run[start:stop] for run, start, stop in zip(runs, starts.tolist(), stops.tolist(), strict=True)]
        if is_coarse:
            yield from _merge_runs(list(filter(None, slices)), range_size)
        else:
            yield _sort_records(np.frombuffer(b"".join(slices), _RECORD))


def _get_keys(records: Records | memoryview) -> Keys:
    return np.frombuffer(records, _FIELDS)["key"]


def _sort_records(records: Records) -> Records:
    """Return the records in stable order of their keys.

    Sorting integers is much faster than sorting strings. So each record becomes one integer, with its key's leading
    bits above its index. Whole keys are compared only where those leading bits tie.
    """
    index_bits = np.uint64(len(records).bit_length())
    packed = records.view(_FIELDS)["head"].astype(np.uint64)
    packed >>= index_bits
    packed <<= index_bits
    packed |= np.arange(len(records), dtype=np.uint64)
    packed.sort()
    order = (packed & ((1 << index_bits) - 1)).view(np.int64)
    packed >>= index_bits
    if len(ties := np.flatnonzero(packed[1:] == packed[:-1])):
        tied = np.zeros(len(records), bool)
        tied[ties] = tied[ties + 1] = True
        rows = order[tied]
        order[tied] = rows[np.argsort(_get_keys(records)[rows], kind="stable")]
    return records.take(order)


def _compute_range_bounds(runs: Sequence[memoryview], range_size: int) -> NDArray[np.int64]:
    """Divide sorted runs into ranges of about `range_size` records. Return where range i starts in run j, at [i, j].

    The last row has the ends of the runs. Each bound lies before the key of one sampled record. But if the previous
    sample has that key too, the bound is the record itself, and records with its key fall before or after it by their
    run and position. So even a very frequent key is divided, and stays in input order.
    """
    stride = max(1, min(range_size // _SAMPLES_PER_RANGE, range_size // len(runs)))
    # Each run starts sampling at another offset, or the samples of similar runs would cluster.
    offsets = np.arange(len(runs)) * _OFFSET_MULTIPLIER % stride
    samples = [_get_keys(run)[offset::stride].tobytes() for run, offset in zip(runs, offsets.tolist(), strict=True)]
    keys = np.frombuffer(b"".join(samples), _FIELDS["key"])
    order, step = np.argsort(keys, kind="stable"), range_size // stride
    chosen = order[step::step]
    needles = keys[chosen].astype(_PADDED_KEY)
    arrays = [np.frombuffer(run, _PADDED_KEY) for run in runs]
    bounds = np.array([array.searchsorted(needles) for array in arrays]).T

    if len(tied := np.flatnonzero(keys[chosen] == keys[order[step - 1 : -1 : step]])):
        first_samples = np.cumsum([0, *map(len, samples)]) // keys.itemsize
        tied_runs = first_samples.searchsorted(chosen[tied], "right") - 1
        needles = needles[tied]
        needles.view(np.uint8).reshape(-1, RECORD_BYTES)[:, keys.itemsize :] = 255
        # Equal keys fall before the bound in earlier runs, and after it in later ones.
        after_key = np.array([array.searchsorted(needles, "right") for array in arrays]).T
        bounds[tied] = np.where(np.arange(len(runs)) < tied_runs[:, None], after_key, bounds[tied])
        bounds[tied, tied_runs] = offsets[tied_runs] + (chosen[tied] - first_samples[tied_runs]) * stride
    return np.vstack([np.zeros(len(runs), np.int64), bounds, list(map(len, arrays))])
