"""An inverted index: each word, in lower case, with the files that have it as a JSON list.

`--param min_length=4` leaves out shorter words.
"""

import json
import re
from collections.abc import Iterable, Iterator

from cdcmr import context


def mapper(line: str) -> Iterator[tuple[str, str | None]]:
    min_length = int(context.params.get("min_length", 1))
    context.count("lines")
    for word in set(re.findall(r"\w+", line.lower())):
        if len(word) >= min_length:
            yield word, context.file


def combiner(word: str, files: Iterable[str]) -> Iterator[tuple[str, str]]:
    for file in sorted(set(files)):
        yield word, file


def reducer(word: str, files: Iterable[str]) -> Iterator[tuple[str, str]]:
    yield word, json.dumps(sorted(set(files)), ensure_ascii=False)
