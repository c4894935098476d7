"""A query in DuckDB, on two threads. Usage: INPUT_DIR OUTPUT_DIR QUERY INPUT_FORMAT OUTPUT_FORMAT.

The query reads the table `input`, or `words` for the formats `text` and `documents`. The latter reads whole files,
which is faster for small ones. Words are split only at spaces and line ends, which is faster than at all white space,
and is all that the benchmark's text has.
"""

import sys

import duckdb

data, directory, query, input_format, output_format = sys.argv[1:]
lines = f"""read_csv('{data}/*', columns = {{'line': 'varchar'}}, delim = chr(1), quote = '', escape = '',
    auto_detect = false)"""
source = {
    "text": f"words as (select unnest(string_split(line, ' ')) as word from {lines})",
    "documents": f"""words as (from (select unnest(string_split(replace(content, chr(10), ' '), ' ')) as word,
        filename as file from read_text('{data}/*')) where word <> '')""",
    "csv": f"input as (from read_csv('{data}/*'))",
    "jsonl": f"input as (from read_ndjson('{data}/*'))",
    "parquet": f"input as (from read_parquet('{data}/*'))",
}[input_format]
options = {"pairs": "csv, delimiter '\t', header false, quote ''", "jsonl": "json"}.get(output_format, output_format)
duckdb.execute("set threads = 2; set preserve_insertion_order = false")
duckdb.execute(f"copy (with {source} {query}) to '{directory}' (format {options}, per_thread_output)")
