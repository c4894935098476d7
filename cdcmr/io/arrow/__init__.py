"""Arrow tables: casts, schemas, and the fast paths that read and write CSV and JSON Lines.

The row readers define what a file means. Arrow's parsers replace them only where the result is sure to be equal.
pyarrow is optional, so call `require_pyarrow` before importing a module of this package.
"""

from typing import Any

from cdcmr.errors import InputError

# Earlier versions silently misread INT96 timestamps before 1970, and read the durations in a map as integers.
MIN_PYARROW_VERSION = 24
BATCH_BYTES = 4 << 20  # larger batches fall out of the cache, and smaller ones have more overhead per call
COLUMN_BATCH_BYTES = 32 << 10  # each column has that overhead, so in a fixed batch the time would grow quadratically


def choose_batch_bytes(column_count: int, max_bytes: int) -> int:
    return min(max_bytes, max(BATCH_BYTES, COLUMN_BATCH_BYTES * column_count))


def require_pyarrow(feature: str = "Parquet") -> Any:
    """Return the pyarrow module. Raise InputError, naming `feature`, if it is missing or too old."""
    try:
        import pyarrow

        if feature == "Parquet":  # it takes 30 ms, which a table job on text need not pay
            import pyarrow.parquet
    except ImportError:
        raise InputError(
            f"{feature} needs pyarrow: `pip install pyarrow`, or install cdcmr's `parquet` extra"
        ) from None
    if int(pyarrow.__version__.partition(".")[0]) < MIN_PYARROW_VERSION:
        raise InputError(
            f"{feature} needs pyarrow {MIN_PYARROW_VERSION} or later, not {pyarrow.__version__}: "
            "`pip install -U pyarrow`"
        )
    return pyarrow
