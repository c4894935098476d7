"""Every format, job level, kind of key, bundled job and command, beside what a user would pick instead.

Needs the `bench` extra. A case runs on two ranks with one replica unless it says otherwise, and each rival may use two
cores. The targets hold for the large size. A case without one shows the distance to a floor.
"""

import matrix_checks as checks
import matrix_inputs as inputs
from common import CDCMR, HERE, MPIEXEC, ROOT, SIX_LINES
from matrix_programs import call_api, call_hooks, run_baseline, run_duckdb, run_job, run_program, run_shell
from matrix_runner import Case, Dataset, Program, main

TEXT = Dataset(inputs.write_text, 12_000_000)  # words
LONG_TEXT = Dataset(inputs.write_text, 40_000_000)
TINY_TEXT = Dataset(inputs.write_text, 1000)
SMALL_FILES = Dataset(inputs.write_small_files, 5000)  # files
EVENTS = Dataset(inputs.write_events, 1_000_000)  # lines
PAIRS = Dataset(inputs.write_pairs, 1_500_000)
RECORDS = Dataset(inputs.write_records, 8_000_000)
SORTED_RECORDS = Dataset(inputs.write_sorted_records, 4_000_000)
TERAGEN_RECORDS = Dataset(inputs.write_teragen_records, 4_000_000)
MATRIX = Dataset(inputs.write_matrix, 300_000)  # rows
FLOATS = Dataset(inputs.write_floats, 40_000_000)
ORDERS = Dataset(inputs.write_orders_and_customers, 4_000_000)
WIDE_TABLE = Dataset(inputs.write_wide_table, 1000)  # columns
PLACEMENT = Dataset(inputs.write_placement, 20_000)  # files

COUNT_WORDS = "select word, count(*) from words group by word"
INDEX_WORDS = """select lower(word), '["' || array_to_string(list_sort(list(distinct file)), '", "') || '"]'
    from words group by 1"""
SUM_AMOUNTS = "select {0}, sum(amount) as amount from input group by all"
FILTER_SALES = "select * from input where amount >= 5000"
RANK_CUSTOMERS = "select customer, sum(amount) as revenue from input group by all order by revenue desc"
JOIN_ORDERS = "select * from '{input}/orders.csv' join '{input}/customers.csv' using (customer)"
SPLIT_WORDS = "tr -s ' ' '\\n'"
SUM_FIELD = """awk -F '\\t' '$1 != key { if (NR > 1) print key "\\t" sum; key = $1; sum = 0 } { sum += $2 }
    END { if (NR) print key "\\t" sum }'"""


def define_sales(file_format: str, row_count: int) -> Dataset:
    return Dataset(inputs.write_sales, row_count, file_format)


def define_logs(suffix: str, line_count: int) -> Dataset:
    return Dataset(inputs.write_packed_events, line_count, suffix)


def define_table_case(name: str, data: Dataset, job: str, query: str, *flags: str, output: str = "csv") -> Case:
    """Return a job of programs/tables beside a DuckDB query."""
    input_format = data.variant.removesuffix(".gz")
    program = run_job(HERE / "programs/tables" / job, "--format", input_format, "--output-format", output, *flags)
    return Case(f"table/{name}", data, program, run_duckdb(query, input_format, output), 2.5, checks.has_same_rows)


def define_group_by(name: str, data: Dataset, key: str) -> Case:
    return define_table_case(name, data, "group_by.py", SUM_AMOUNTS.format(key), "--param", f"key={key}")


def define_record_case(
    name: str, data: Dataset, job: object, input_format: str = "text", output: str = "pairs"
) -> Case:
    """Return a job of programs/records beside the same hooks in one process."""
    path = HERE / "programs/records" / str(job)
    program = run_job(path, "--format", input_format, "--output-format", output)
    check = checks.has_same_lines if output in ("pairs", "values") else checks.has_same_rows
    return Case(f"record/{name}", data, program, call_hooks(path, input_format, output), 0.9, check)


def define_streaming_case(name: str, data: Dataset, mapper: str, reducer: str) -> Case:
    """Return a Streaming job beside the same commands in a pipeline."""
    pipeline = f"cat {{input}}/* | {mapper} | LC_ALL=C sort --parallel 2 -S 1G | {reducer} > {{output}}/part"
    program = run_job("--mapper", mapper, "--reducer", reducer)
    return Case(f"streaming/{name}", data, program, run_shell("sort", pipeline), 1.5, checks.has_same_fields)


def run_command(arguments: str) -> Program:
    return run_shell("cdcmr", f"{CDCMR} {arguments}")


WORDCOUNT, DUCKDB_WORDCOUNT = run_job("wordcount"), run_duckdb(COUNT_WORDS, "text", "pairs")
NUMPY_SORT = run_baseline("NumPy", "numpy_sort.py")
COPY_FILES = run_shell("cp", "cp {input}/* {output} && sync {output}/*")
COPY_PARTS = run_shell("cp", "cp {input}/*/words* {output} && sync {output}/*")
THREE_RUNS = "; ".join(
    f"{CDCMR} run wordcount --input {{input}} --output {{output}} --overwrite --nodes 3 --replicas {flags}"
    for flags in ("1 --scheme uncoded", "2 --scheme uncoded", "2 --scheme joint")
)
IMPORT_MPI = run_program("mpiexec", "import numpy; from mpi4py import MPI", launcher=(MPIEXEC, "-n", 4))

# fmt: off
CASES = [
    # The table level
    define_group_by("csv-1000-groups", define_sales("csv", 8_000_000), "shop").with_scaling(),
    define_group_by("csv.gz-two-keys", define_sales("csv.gz", 3_000_000), "shop,day"),
    define_group_by("parquet-many-groups", define_sales("parquet", 6_000_000), "customer").with_scaling(),
    define_group_by("jsonl-string-keys", define_sales("jsonl", 3_000_000), "item"),
    define_table_case("filter-to-csv", define_sales("parquet", 6_000_000), "filter.py", FILTER_SALES),
    define_table_case("filter-to-jsonl", define_sales("parquet", 6_000_000), "filter.py", FILTER_SALES, output="jsonl"),
    define_table_case("filter-to-parquet", define_sales("parquet", 6_000_000), "filter.py", FILTER_SALES,
                      output="parquet"),
    define_table_case("many-columns", WIDE_TABLE._replace(variant="parquet"), "filter.py", FILTER_SALES,
                      output="parquet").with_scaling(),
    define_table_case("sorted", define_sales("parquet", 6_000_000), "sorted_revenue.py", RANK_CUSTOMERS)
    ._replace(check=checks.has_descending_revenue),
    Case("table/join", ORDERS, run_job(ROOT / "examples/join_tables.py"), run_duckdb(JOIN_ORDERS, "csv", "csv"), 2.5,
         checks.has_same_rows).with_scaling(),

    # The record level: keys and values
    define_record_case("words", TEXT, SIX_LINES).with_scaling(),
    define_record_case("integer-keys", EVENTS, "integer_keys.py").with_scaling(),
    define_record_case("text-and-date-keys", EVENTS, "text_and_date_keys.py"),
    define_record_case("dataclass-values", EVENTS, "dataclass_values.py"),
    define_record_case("dict-values", EVENTS, "dict_values.py"),
    define_record_case("array-values", EVENTS, "array_values.py"),
    define_record_case("secondary-sort", EVENTS, "secondary_sort.py").with_scaling(),

    # The record level: input formats
    define_record_case("from-csv", define_sales("csv", 1_500_000), "sum_by_shop.py", "csv"),
    define_record_case("from-jsonl", define_sales("jsonl", 1_000_000), "sum_by_shop.py", "jsonl"),
    define_record_case("from-parquet", define_sales("parquet", 1_500_000), "sum_by_shop.py", "parquet"),
    define_record_case("from-pairs", PAIRS, "swap_pairs.py", "pairs"),
    define_record_case("from-gzip", define_logs("gz", 3_000_000), "count_actions.py"),
    define_record_case("from-zstd", define_logs("zst", 3_000_000), "count_actions.py"),
    define_record_case("from-bzip2", define_logs("bz2", 1_500_000), "count_actions.py"),
    define_record_case("from-xz", define_logs("xz", 2_000_000), "count_actions.py"),
    define_record_case("from-zip", define_logs("zip", 3_000_000), "count_actions.py"),
    define_record_case("from-tar.gz", define_logs("tar.gz", 3_000_000), "count_actions.py"),

    # The record level: output formats
    *(define_record_case(f"to-{output}", PAIRS, "swap_pairs.py", "pairs", output)
      for output in ("values", "csv", "jsonl", "parquet")),

    # The block level, and the bundled jobs
    Case("block/histogram", FLOATS, run_job(ROOT / "examples/histogram.py"),
         run_baseline("NumPy", "numpy_histogram.py")),
    Case("bundled/wordcount", LONG_TEXT, WORDCOUNT, DUCKDB_WORDCOUNT, 1).with_scaling(),
    Case("bundled/wordcount-no-flags", LONG_TEXT, run_job("wordcount", layout=()), DUCKDB_WORDCOUNT, 1),
    Case("bundled/wordcount-small-files", SMALL_FILES, WORDCOUNT, run_duckdb(COUNT_WORDS, "documents", "pairs"), 1.5),
    Case("bundled/invindex", SMALL_FILES, run_job("invindex"), run_duckdb(INDEX_WORDS, "documents", "pairs"), 1.5),
    Case("bundled/terasort", RECORDS, run_job("terasort"), NUMPY_SORT, 1, checks.has_same_bytes).with_scaling(),
    Case("bundled/terasort-no-flags", RECORDS, run_job("terasort", layout=()), NUMPY_SORT, 1, checks.has_same_bytes),
    Case("bundled/gram", MATRIX, run_job("gram"), run_baseline("NumPy", "numpy_gram.py"), 2.5, checks.has_same_matrix),

    # Hadoop Streaming
    define_streaming_case("count-words", TEXT, SPLIT_WORDS, "uniq -c").with_scaling(),
    define_streaming_case("sum-field", EVENTS._replace(size=5_000_000), "cut -f 1,4", SUM_FIELD),

    # From Python
    Case("python/run", TEXT, call_api("run", SIX_LINES), call_hooks(SIX_LINES), 0.9),
    Case("python/cluster-step", TEXT, call_api("step", SIX_LINES), call_hooks(SIX_LINES), 0.9),
    Case("python/run-local", TEXT._replace(size=5_000_000), call_api("local", SIX_LINES), call_hooks(SIX_LINES)),
    Case("python/results", PAIRS, call_api("results", HERE / "programs/records/swap_pairs.py"),
         call_api("split", HERE / "programs/records/swap_pairs.py", name="str.split")),

    # Commands
    Case("command/tiny-job", TINY_TEXT, run_job("wordcount", layout=("--nodes", 4, "--replicas", 2)), IMPORT_MPI, 1.5,
         checks.has_word_counts),
    Case("command/compare", TEXT._replace(size=5_000_000), run_command(
        "compare wordcount --input {input} --output {output} --nodes 3 --schemes uncoded joint --repeats 1"),
         run_shell("three runs", THREE_RUNS)),
    Case("command/teragen", TERAGEN_RECORDS, run_command("teragen --records {size} --files 4 --output {output}"),
         COPY_FILES, check=checks.has_same_bytes),
    Case("command/teravalidate", SORTED_RECORDS, run_command("teravalidate {input} > {output}/summary"),
         run_baseline("NumPy", "numpy_validate.py")),
    Case("command/distribute", LONG_TEXT, run_command(
        "distribute --input {input} --output {output}/{rank} --nodes 2 --replicas 1"), COPY_FILES),
    Case("command/collect", Dataset(inputs.write_distributed_text, LONG_TEXT.size), run_command(
        "collect --input {input}/{rank} --output {output}"), COPY_PARTS),
    Case("command/place", PLACEMENT, run_command(
        "place symmetric --nodes 6 --replicas 3 --files {size} --output {output}/placement.yaml"),
         run_baseline("PyYAML", "yaml_place.py", "{size}"), check=checks.has_same_holder_sets),
    Case("command/plan", PLACEMENT, run_command("plan {input}/placement.yaml --json > {output}/plan.json"),
         run_baseline("PyYAML", "yaml_plan.py"), check=checks.has_same_uncoded_load),
    Case("command/sweep", Dataset(inputs.write_nothing, 10), run_command("sweep --samples {size} --output {output}"),
         run_baseline("matplotlib", "matplotlib_plots.py"), check=checks.has_same_plots),
]
# fmt: on

if __name__ == "__main__":
    main(__doc__, CASES, mean_targets={"table/*": 2})
