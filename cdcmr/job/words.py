"""Word counting for the block-level job API, on byte buffers and without a Python object for each word.

An intermediate value is sorted `word<TAB>count` lines, so Reduce is a streaming merge.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from cdcmr.job.context import context, get_map_budget
from cdcmr.serialization import KEY_BYTES
from cdcmr.serialization.word_counter import WordCounter, merge_lines

_MERGE_BLOCK_BYTES = 1 << 22  # bounds the memory of a merge
# A word in quotes that contains a backslash could be mistaken for a JSON string, so it may need quoting itself.
_JSON_LIKE_WORD = re.compile(rb'^"[^\t]*\\[^\t]*"(?=\t)', re.MULTILINE)


def count_words(texts: Iterable[str]) -> Iterator[list[bytes]]:
    """Count words in a block-level job's `map_file`, without creating a Python object for each word.

    Args:
        texts: The texts to count. A word is what `str.split` finds, so join your own tokens with spaces.

    Yields:
        Blocks of counts, each a list with one buffer for each reduce function. `merge_counts` reads those buffers.

    Example:
        >>> import cdcmr
        >>> job = cdcmr.Job(
        ...     map_file=lambda file: cdcmr.count_words(text.lower() for text in file.text()),
        ...     reduce_function=lambda function, buffers: cdcmr.merge_counts(buffers),
        ...     text=True,
        ... )
        >>> sorted(cdcmr.run_local(job, {"a.txt": "Row row ROW away"}).results(value=int))
        [('away', 1), ('row', 3)]
    """
    counter, character_count = WordCounter(), 0
    for text in texts:
        character_count += len(text)
        distinct_word_count = counter.add_text(text)
        if KEY_BYTES * distinct_word_count + character_count > get_map_budget():
            yield counter.pack(context.functions)
            counter, character_count = WordCounter(), 0
    yield counter.pack(context.functions)


def merge_counts(buffers: Iterable[Any], *, final: bool = True) -> Iterator[bytes]:
    r"""Sum the counts of `count_words`, in a block-level job's `reduce_function`.

    Args:
        buffers: The buffers that `count_words` made for one reduce function.
        final: Whether the lines are the job's output. In a `combine_function`, pass False and join what is yielded, so
            that the result can be merged again.

    Yields:
        Blocks of `word<TAB>count` lines, sorted by word.

    Example:
        >>> import cdcmr
        >>> b"".join(cdcmr.merge_counts([b"be\t1\nto\t2\n", b"be\t4\n"]))
        b'be\t5\nto\t2\n'
    """
    for lines in merge_lines(buffers, _MERGE_BLOCK_BYTES):
        yield _JSON_LIKE_WORD.sub(_quote_word, lines) if final else lines


def _quote_word(word: re.Match[bytes]) -> bytes:
    from cdcmr.io.pairs import format_key

    return format_key(word[0].decode()).encode()
