"""An inverted index: each word, in lower case, with the files that have it as a JSON list.

`--param min_length=4` leaves out shorter words.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import repeat

from cdcmr import InputFile, context

TEXT = True

_WORD = re.compile(r"\w+")
_ASCII_WORDS = "".join(character.lower() if _WORD.match(character) else " " for character in map(chr, range(128)))
_DEFAULT_MEMORY_BYTES = 1 << 30
_BYTES_PER_WORD = 1000  # of a task's memory, for each word that is remembered to skip its repeats in a file
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


def map_file(file: InputFile) -> Iterator[tuple[str, str]]:
    min_length = int(context.params.get("min_length", 1))
    seen_words: set[str] = set()
    for text in file.text():
        context.count("lines", text.count("\n"))
        # For ASCII, `translate` is several times faster than the regular expression.
        words = text.translate(_ASCII_WORDS).split() if text.isascii() else _WORD.findall(text.lower())
        new_words = [word for word in dict.fromkeys(words) if word not in seen_words and len(word) >= min_length]
        yield from zip(new_words, repeat(file.name))
        if len(seen_words) * _BYTES_PER_WORD < (context.memory or _DEFAULT_MEMORY_BYTES):
            seen_words.update(new_words)


def reducer(word: str, files: Iterable[str]) -> Iterator[tuple[str, str]]:
    yield word, _encode_json(sorted(set(files)))
