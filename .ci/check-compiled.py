"""Fail unless the installed cdcmr is compiled. A failed build is only a warning, since the sources also run as is."""

from importlib.machinery import ExtensionFileLoader

from cdcmr.serialization import byte_strings, codec, keys, reductions, sort_keys, word_counter
from cdcmr.shuffle import kernel, packet_coder

for module in (byte_strings, codec, keys, reductions, sort_keys, word_counter, kernel, packet_coder):
    if not isinstance(module.__loader__, ExtensionFileLoader):
        raise SystemExit(f"{module.__file__} was not compiled; `pip install -v` shows the reason")
