"""The CSV row reader: layout detection, quoting, ranges and error messages."""

import gzip
import io
import re
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from cdcmr import InputError, Job, run_local
from cdcmr.io import text
from cdcmr.io.csv import layout
from cdcmr.io.csv import reader as delimited
from cdcmr.io.csv.options import CsvOptions
from cdcmr.io.csv.reader import CsvReader
from cdcmr.io.input_file import InputFile

EXPECTED_ROWS = [{"city": "Oslo", "sum": "1,5"}, {"city": "Lima", "sum": "2"}, {"city": "Bern", "sum": "3"}]
PLAIN_CSV = 'city,sum\nOslo,"1,5"\nLima,2\nBern,3\n'


def read_rows(data, **options):
    actual = []
    run_local(Job(mapper=actual.append), data if isinstance(data, dict) else {"f": data}, format="csv", **options)
    return actual


@pytest.mark.parametrize(
    "data",
    [
        PLAIN_CSV,
        PLAIN_CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        "city;sum\nOslo;1,5\nLima;2\nBern;3",
        "city\tsum\r\nOslo\t1,5\r\nLima\t2\r\nBern\t3\r\n".encode("utf-16"),
        "sep=;\ncity;sum\nOslo;1,5\nLima;2\nBern;3",
        "Sales\n" + PLAIN_CSV,
        "Sales; all of them,\n,\n" + PLAIN_CSV,
        '"Sales, 2024"\nfrom the shop\n\n' + PLAIN_CSV,
        "\n" + PLAIN_CSV.replace("Lima", "\n,\n \nLima") + ",\n\x1a",
        PLAIN_CSV.replace("\n", ",,\n"),
        'city, sum\nOslo, "1,5"\nLima, 2\nBern, 3',
        ' city\xa0,"sum"' + PLAIN_CSV[8:],
        gzip.compress(PLAIN_CSV.encode(), mtime=0),
    ],
)
def test_common_csv_variants_give_equal_rows(data):
    assert read_rows(data) == read_rows(data, split=3) == EXPECTED_ROWS


def test_layout_is_detected_per_file():
    assert read_rows({"a": "x,y\n1,2", "b": "y;x\n3;4", "c": "", "d": "x,y", "e": "x\n5"}) == [
        {"x": "1", "y": "2"},
        {"y": "3", "x": "4"},
        {"x": "5"},
    ]


def test_long_field_and_unnamed_index():
    assert read_rows(",text\n0," + "x" * 300_000) == [{"": "0", "text": "x" * 300_000}]


@settings(max_examples=25)
@pytest.mark.parametrize("quoting", [None, "doubled", "backslash", "none"])
@given(
    table=st.lists(st.tuples(st.text('a",\\\r\n ', max_size=6), st.text('a",\\\r\n', max_size=6)), max_size=4),
    split=st.integers(4, 20),
    delimiter=st.sampled_from([",", ", "]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
@example(table=[('\\"\r\n"', '",\\\n\\'), ("\r", '\n\\"\r\r\n,"')], split=1, delimiter=",", line_end="\r\n")
def test_cells_are_preserved_at_any_split(monkeypatch, quoting, table, split, delimiter, line_end):
    monkeypatch.setattr(text, "READ_BYTES", 5)
    if quoting == "none":
        table = [[re.sub("[,\r\n ]", "", cell) for cell in cells] for cells in table]

    def quote_cell(cell):
        escaped = re.sub(r'(["\\])', r"\\\1", cell) if quoting == "backslash" else cell.replace('"', '""')
        return cell if quoting == "none" else f'"{escaped}"'

    lines = [delimiter.join([f'{n}" C:\\', quote_cell(a), quote_cell(b)]) for n, (a, b) in enumerate(table)]
    data = line_end.join(['"A title', delimiter.join("nab"), *lines])
    expected = [{"n": f'{n}" C:\\', "a": a, "b": b} for n, (a, b) in enumerate(table)]
    assert read_rows(data, split=split, header=2, delimiter="comma", quoting=quoting) == expected


@pytest.mark.parametrize(
    "data, flags, expected",
    [
        (",,n\neast,pear,1\n", {}, [{"": "east", "2": "pear", "n": "1"}]),
        ("x,x,x.1,x\na,b,c,d\n", {}, [{"x": "a", "x.2": "b", "x.1": "c", "x.3": "d"}]),
        (",,2\na,b,c\n", {}, [{"": "a", "2.1": "b", "2": "c"}]),
        ("a,b,,\n1,2,,\n3,4,5,\n", {}, [{"a": "1", "b": "2", "": ""}, {"a": "3", "b": "4", "": "5"}]),
        ('a;b\n1;2;"\n"\n', {}, [{"a": "1", "b": "2"}]),
        ('"a\r\nb",c\r\n1,"x\r\ny\rz"\r\n', {}, [{"a\nb": "1", "c": "x\r\ny\rz"}]),
        ('mail\na\n""\n\n" "\n \nb\n', {}, [{"mail": cell} for cell in ["a", "", " ", "b"]]),
        (",fruit\r\r\n0,pear\r\r\n", {}, [{"": "0", "fruit": "pear"}]),
        ("a,,c\n\nx,y,z\n\nu,v,w\n", {}, [{"a": "x", "": "y", "c": "z"}, {"a": "u", "": "v", "c": "w"}]),
        ("land,2019,2020\nPeru,1,2\n", {}, [{"land": "Peru", "2019": "1", "2020": "2"}]),
        ("tags\nred;big\n", {"header": 1}, [{"tags": "red;big"}]),
        ("sep=;\r\n1;2,5\r\n1;2,5\r\n", {"header": "none"}, [{"1": "1", "2": "2,5"}] * 2),
        ('""\n7\n', {"header": "none"}, [{"1": ""}, {"1": "7"}]),
        ('a,b\nC:\\\\x,"\\d\\\\"\n', {"quoting": "backslash"}, [{"a": "C:\\\\x", "b": "\\d\\"}]),
        (
            '"a","b","c"\n"1","x;y"\n"2","u;v"\n',
            {"ragged": True},
            [{"a": "1", "b": "x;y", "c": ""}, {"a": "2", "b": "u;v", "c": ""}],
        ),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_column_names_and_cells(data, flags, expected):
    assert read_rows(data, **flags) == read_rows(data, split=4, **flags) == expected


def test_values_after_sampled_lines_are_preserved():
    assert read_rows(",\n" * 400 + "a,b\n1,2\n") == [{"a": "1", "b": "2"}]
    assert read_rows("a,b,\n" + "1,2,\n" * 400 + "3,4,5\n")[-2:] == [
        {"a": "1", "b": "2"},
        {"a": "3", "b": "4", "": "5"},
    ]


@pytest.mark.parametrize("split", [None, 3])
def test_ragged_rows_are_padded_or_extended_and_counted(split):
    actual = []
    files = {"f": "a,b\n1\n2,3,,4\n5,6,\n7\n"}
    result = run_local(Job(mapper=actual.append), files, format="csv", ragged=True, split=split)
    assert [list(row.items()) for row in actual] == [
        [("a", "1"), ("b", "")],
        [("a", "2"), ("b", "3"), ("3", ""), ("4", "4")],
        [("a", "5"), ("b", "6")],
        [("a", "7"), ("b", "")],
    ]
    assert result.counters == {"short CSV rows": 2, "long CSV rows": 1}


@pytest.mark.parametrize(
    "data, title_line_count",
    [("Sales\nMay\n\na,b\n1,2\n3,4\n", 2), ("Sales, May, all\na,b\n1,2\n3,4\n", 1), ("Sales\n\n;n\nA;3\nB;4\n", 1)],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_title_lines_are_skipped_and_counted(data, title_line_count):
    actual = []
    result = run_local(Job(mapper=actual.append), {"f": data}, format="csv", split=5)
    assert len(actual) == 2 and result.counters == {"skipped CSV title lines": title_line_count}


@pytest.mark.parametrize(
    "data, line, flag, row_counts",
    [
        ("2021-05-06,pear\n2021-05-07,plum\n", 1, "header", {"none": 2, 1: 1}),
        ("Oslo,NA,2000\nLima,3,4\n", 1, "header", {"none": 2, 1: 1}),
        ("east,pear\neast,plum\n", 1, "header", {"none": 2, 1: 1}),
        ("1\n2\n", 1, "header", {"none": 2, 1: 1}),
        ("Place,,Sum\ncity,land,n\na,b,1\nc,d,2\n", 2, "header", {1: 3, 2: 2}),
        ("Place,Sum\ncity,Jan 2024\na,1\nc,2\n", 2, "header", {1: 3, 2: 2}),
        ("# c, d\na,b\n1,2\n", 2, "header", {1: 2, 2: 1}),
        ("id\ttext\n" + '1\t"Wait\n2\tnow"\n' * 2, 2, "quoting", {"none": 4, "doubled": 2}),
        ("n\ta\tb\n" + "1\tx\ty\n" * 400 + '2\t"x\ty\r3\tx"\ty\n', 402, "quoting", {"none": 402, "doubled": 401}),
        ('id\t"text\nx\tnow"\n', 1, "quoting", {"none": 1, "doubled": 0}),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("hook", ["mapper", "map_table"])
def test_ambiguous_file_error_names_flag_for_each_interpretation(data, line, flag, row_counts, hook):
    def count_rows(**flags):
        actual = []
        run_local(Job(**{hook: actual.append}), {"f": data}, format="csv", split=len(data) // 3, **flags)
        return len(actual) if hook == "mapper" else sum(map(len, actual))

    with pytest.raises(InputError, match=f"f, line {line}: ") as caught:
        count_rows()
    for value, expected in row_counts.items():
        assert f"--{flag} {value}" in str(caught.value)
        assert count_rows(**{flag: value}) == expected


@pytest.mark.parametrize("cell", ["one\ntwo", "one\ttwo", "if x:\n\treturn"])
def test_unambiguous_quoted_tsv_cells_need_no_flag(cell):
    assert read_rows(f'n\ta\tb\n1\t"{cell}"\tx\n') == [{"n": "1", "a": cell, "b": "x"}]


def test_quotes_that_merge_ragged_rows_are_rejected():
    with pytest.raises(InputError, match="--quoting none"):
        read_rows('n\ta\tb\n1\tx\t"Wait\n2\tnow"\n', ragged=True)


@pytest.mark.parametrize(
    "first, below",
    [
        ("Jan 5 2024", "Feb 6 2024"),
        ("January 5th, 2024", "Sept. 6, 2024"),
        ("5 May 2024", "2024-06-06"),
        ("05JAN2024", "06FEB2024"),
        ("Fri, 05 Jan 2024 10:00:00 GMT", "Sat, 06 Jan 2024 11:00:00 GMT"),
        ("Jan  5 10:00:00", "Jan 15 11:00:00"),
        ("05.01.2024 10:00", "06.01.2024 11:00"),
        ("Jan-24", "Feb-24"),
        ("2024-01", "2024-02"),
        ("9:30 AM", "1:15 PM"),
        *((marker, "13") for marker in ("NA", "NULL", "N/A", "\\N", "nan", "None", "?", "-")),
        ("NULL", "2024-01-05"),
        ("NULL", "NULL"),
    ],
)
def test_first_row_with_date_or_null_marker_is_data(first, below):
    with pytest.raises(InputError, match=r"line 1: .*looks like data"):
        read_rows(f"bob\t{first}\nal\t{below}\ncy\t{below}\n", delimiter="tab")


@pytest.mark.parametrize(
    "data",
    [
        "day,what\nJan 5 2024,a\nFeb 6 2024,b\n",
        "day,sales\nJan 5 2024,closed\nJan 6 2024,3\nJan 7 2024,4\n",
        "shop,Jan 2024,Feb 2024\nshop,1,2\nmall,3,4\n",
        "2024,Jan 5\n1,2\n3,4\n",
        "who,May\nal,May 5\ncy,May 6\n",
        "who,March 2024 visit\nal,May 5\ncy,May 6\n",
        "product,NA,EU\npear,1,2\nplum,3,4\n",
        "sample,Na\nx,1\ny,2\n",
        "product,NA\npear,yes\nplum,no\n",
        ",name\n0,al\n1,cy\n",
    ],
)
def test_header_with_dates_or_short_names_is_accepted(data):
    assert len(read_rows(data)) == data.count("\n") - 1


def test_preamble_preserves_delimiter_of_headerless_range():
    Path("t").write_text("a;b\nc;d\n1,5;2\n")
    reader = CsvReader(InputFile("t", "t", start=8, as_text=True), CsvOptions(header="none"))
    assert read_rows(reader.get_preamble() + "".join(reader.iter_lines()), header="none") == [{"1": "1,5", "2": "2"}]


def test_row_names_in_r_format():
    data = '"x";"y"\n"one";1;2\n"two";3;4\n'
    with pytest.raises(InputError, match=r"--ragged.*--row-names"):
        read_rows(data)
    expected = [{"": "one", "x": "1", "y": "2"}, {"": "two", "x": "3", "y": "4"}]
    assert read_rows(data, row_names=True) == read_rows("Title\n" + data, row_names=True, header=2, split=4) == expected
    assert read_rows('"x"\n"1",5\n', row_names=True) == [{"": "1", "x": "5"}]
    assert read_rows(data, ragged=True)[1] == {"x": "two", "y": "3", "3": "4"}


@pytest.mark.parametrize(
    "flags, message",
    [
        ({"format": "csv", "header": "first"}, "--header must be a line number or none"),
        ({"format": "csv", "quoting": "single"}, "quoting"),
        ({"ragged": True}, "need --format csv"),
    ],
)
def test_invalid_options_are_rejected(flags, message):
    with pytest.raises(InputError, match=message):
        run_local(Job(mapper=print), {"f": "a\n"}, **flags)


@pytest.mark.parametrize(
    "data, message, flags",
    [
        ("a;b,c\n1;2,3\n", "by comma or by semicolon; say which, as with --delimiter", {"delimiter": "semicolon"}),
        ("a|b\n1|2\n", r"--delimiter '\|'", {"delimiter": "|"}),
        ("Sales, 2024\n\na,b\nx,1\ny,2\n", "line 1 or line 3; say which, as with --header", {"header": 3}),
        ("Sales, 2024\na,b,c\n1,2,3\n", "line 1: this looks like data.* or the header's line", {"header": 2}),
        ("Sales, May\na,b,c\n1,2,3\n", "line 2: .* has 3 fields, but the header has 2.* --header", {"header": 2}),
        ("1.5,2\n3,4\n", "line 1: these numbers are no header; pass --header none", {"header": "none"}),
        ("0,0\n1,2\n", "line 1: this looks like data.* --header none", {"header": "none"}),
        ("tags\nred;big\nblue;small\n", "or --header 1 if it is the header", {"header": 1}),
        ("a,b\n1,2\na,b\n", "stands again.* --header none", {"header": "none"}),
        ("x,x,\n1,2,\nx,x,\n", "stands again.* --header none", {"header": "none"}),
        ("a,b\n1\n", "--ragged", {"ragged": True}),
        ('a,b\n1,"x \\"y\\""\n', "--quoting backslash", {"quoting": "backslash"}),
        ('a,b\n1,"x\\",y"\n', "--quoting backslash", {"quoting": "backslash"}),
        ('a\tb\n1\t"x" y\n', "--quoting none", {"quoting": "none"}),
        ('a,"b\n1,2\n', "never closed.* --quoting none", {"quoting": "none"}),
    ],
)
def test_ambiguity_error_names_resolving_flag(data, message, flags):
    with pytest.raises(InputError, match=message):
        read_rows(data)
    assert read_rows(data, **flags)


@pytest.mark.parametrize("split", [None, 7])
@pytest.mark.parametrize(
    "invalid_row, message",
    [
        ("1\n", "line 11: '1' has 1 field,"),
        ("1,2,3\n", "line 11: '1,2,3' has 3 fields"),
        ('1,"2\n3,4\n', "line 11: the quotes"),
        ("a,b\n", "line 11: the header stands again"),
    ],
)
def test_invalid_row_error_names_file_and_line(invalid_row, message, split):
    with pytest.raises(InputError, match=f"f, {message}"):
        read_rows("a,b\n" + '1,"x\ny"\n3,4\n' * 3 + invalid_row, split=split)


def test_mapper_exception_names_row_line():
    with pytest.raises(ValueError) as caught:
        run_local(Job(mapper=lambda row: [(1, int(row["a"]))], format="csv"), {"f": 'a,b\n1,"\n"\n\nx,y\n'}, split=6)
    assert caught.value.__notes__[0].endswith("f, line 5: 'x,y'")


@pytest.mark.parametrize("line", [2, 402])
def test_too_many_columns_are_rejected(monkeypatch, line):
    monkeypatch.setattr(layout, "MAX_COLUMNS", 10)
    with pytest.raises(InputError, match=f"line {line}: it has over 10 cells"):
        read_rows("a,b\n" + "1,2\n" * (line - 2) + "1," * 10 + "1\n", ragged=True)


@pytest.mark.parametrize("hook", ["mapper", "map_table"])
@pytest.mark.parametrize("line_count", [10, 300_000])
def test_unclosed_quote_error_names_line_at_both_levels(monkeypatch, hook, line_count):
    monkeypatch.setattr(delimited, "MAX_LINE_LENGTH", 1000)
    data = "a,b\n" + "1,2\n" * 400 + '3,"4\n' + "5,6\n" * line_count
    with pytest.raises(InputError, match="line 402: the quotes of this row do not pair up"):
        run_local(Job(**{hook: lambda records: None}), {"f": data}, format="csv", memory="1M")


def test_memory_error_names_long_line(monkeypatch):
    class LimitedStream(io.BytesIO):
        def read(self, size):
            if self.tell() > text.READ_BYTES:
                raise MemoryError
            return super().read(size)

    monkeypatch.setattr(text, "LONG_LINE_LENGTH", 1000)
    stream = LimitedStream(b"a,b\n" + b"x" * 4 * text.READ_BYTES)
    with pytest.raises(InputError, match=r"f, line 2: .* exceeds this process's memory"):
        list(text.TextStream(stream, "f", text.Decoding(None, "strict")).read_lines(0, None))


def test_header_line_beyond_end_of_file_is_rejected():
    with pytest.raises(InputError, match="has no header at line"):
        read_rows(PLAIN_CSV, header=10**30)


def test_header_false_is_rejected():
    with pytest.raises(InputError, match="line number or none"):
        read_rows(PLAIN_CSV, header=False)


@pytest.mark.parametrize("comma", ",;")
def test_pipe_delimited_file_with_other_delimiter_is_rejected(comma):
    data = f"id|place\n1|Ayr{comma} UK\n2|Pau{comma} FR\n"
    with pytest.raises(InputError, match=r"--delimiter '\|'"):
        read_rows(data)
    assert read_rows(data, delimiter="|")[1] == {"id": "2", "place": f"Pau{comma} FR"}
