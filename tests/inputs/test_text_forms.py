"""Text files in the forms of data providers, and the options that serve the odd ones."""

import gzip
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import daskcum as dc
from daskcum._inputs.formats import text, text_parsing

FACTORS = """Made from the 202001 database.
The rate is from a bank, and from others, Inc.

,Mkt,Size
199911,   1.50,  -2.00
199912,   2.50,   4.00
200001,   5.00,   1.00

 Annual: January-December
,Mkt,Size
  1999,  10.00,  30.00
  2000,  20.00,  50.00

Copyright 2020 Some Library
"""


@pytest.fixture
def read(tmp_path):
    """Give a function from a file's content to its count, its means, and all its notes."""

    def run(content, name="x.csv", **options):
        path = tmp_path / name
        if name.endswith(".xlsx"):
            rows = [dict(enumerate(line.split(","))) for line in content.splitlines()]
            pd.DataFrame(rows).to_excel(path, header=False, index=False)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = dc.cumulants(path, 1, **options).compute()
        means = dict(zip(result.variables, result[1].packed().round(9).tolist(), strict=True))
        return result.n_samples, means, "\n".join(str(each.message) for each in caught)

    return run


SAVED = {
    "plain": lambda content: content,
    "spaces": lambda content: content.replace(",", " "),
    "semicolons": lambda content: content.replace(",", ";").replace(".", ","),
    "no empty rows": lambda content: content.replace("\n\n", "\n"),
    "empty rows": lambda content: content.replace("\n", "\r\n\r\n"),
    "padded": lambda content: "".join(
        f"{line}{',' * (2 - line.count(','))}\n" for line in content.splitlines()
    ),
    "utf-16": lambda content: content.encode("utf-16"),
    "gzip": lambda content: gzip.compress(content.encode()),
}


@pytest.mark.parametrize("form", [*SAVED, "xlsx"])
def test_several_tables_and_a_closing_line(read, form):
    content, name = (FACTORS, "x.xlsx") if form == "xlsx" else (SAVED[form](FACTORS), "x.txt")
    count, means, notes = read(content, name)
    assert (count, means) == (3, {"Mkt": 3, "Size": 1})
    assert "table=1" in notes
    count, means, notes = read(content, name, table=1)
    assert (count, means) == (2, {"Mkt": 15, "Size": 40})
    assert "table=" not in notes
    with pytest.raises(ValueError, match=r"no table 2.*holds 2"):
        read(content, name, table=2)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("rows", [150, 332, 333, 334, 900])
def test_a_second_table_beyond_the_sample(read, monkeypatch, pack, rows):
    for module in (text, text_parsing):
        monkeypatch.setattr(module, "RANGE_BYTES", 5000)
        monkeypatch.setattr(module, "SAMPLE_BYTES", 1000)
    first = "day,a,b\n" + "2020-01-01,1.5,2\n" * rows
    content = pack(f"{first}\nBy year\nyear,a,b\n".encode() + b"Y,7,8.5\n" * 500)
    assert read(content, table=0)[:2] == (rows, {"a": 1.5, "b": 2})
    assert read(content, table=1)[:2] == (500, {"a": 7, "b": 8.5})
    try:
        count, _, said = read(content)
    except ValueError as error:  # ranges that are read at once cannot tell each other
        count, said = rows, str(error)
    assert count == rows
    assert "table=" in said
    count, _, notes = read(pack(f"{first}\nSource: a survey\nAll rights reserved\n".encode()))
    assert count == rows
    assert "skipped the notes" in notes


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("% made by a tool\n% a b\n1 10\n3 30\n", {}, "from the comment on line 2"),
        ("@relation r\n@attribute c {x,y}\n@data\n1,10\n3,30\n", {"names": "ab"}, ""),
        ("U,m\nFIRSTX,800\nN,2\nXYDATA\n1.0,10\n3.0,30\n", {"names": "ab"}, "preamble"),
        (
            "Series,x,y\nUnit:,P,P\nTimes:,1,1\nId:,H/A,H/B\nt,a,b\n2020-01-02,1,10\n2020-01-03,3,30\n",
            {},
            "'t' (dates)",
        ),
        ("t,a,b\nTS,V,C\n,Smp,Smp\n2012-06-07,1,10\n2012-06-08,3,30\n", {}, "lines 2 to 3"),
        ("Returns\n  Lo 20 Hi 20\n192701 1 10\n192702 3 30\n", {"names": "tab"}, "'t' (dates)"),
        (
            "@RELATION r\n@ATTRIBUTE a {0,1}\n@DATA\n1,10\n3,30\n",
            {"comment": "@", "names": "ab"},
            "",
        ),
        ("// one\na,b // names\n1,10 // first\n//9,9\n3,30\n", {"comment": "//"}, ""),
        ("x,y\n1,10\n3,30\n", {"names": "ab"}, ""),
        ("9,9\n8,8\na,b\n1,10\n3,30\n", {"skiprows": 2}, ""),
        ("9,9\na,b\n1,10\n3,30\n", {"skiprows": 1, "header": 0}, ""),
        ("9,9\na,b\n1,10\n3,30\n", {"skiprows": 1, "header": 1}, ""),
        ("a,b\n9,9\n1,10\n\n8,x\n3,30\n", {"skiprows": [1, 4]}, ""),
        ("a,b\n9,9\n1,10\n8,8\n3,30\n", {"skiprows": lambda line: line % 2}, ""),
        ("a,b\n1,10\n\n3,30\n5,oops\n", {"nrows": 2}, ""),
        ("Site,Paris\nHeight,35\nLat,48.9\n\nt,a,b\nx,1,10\ny,3,30\n", {}, "'t' (text)"),
        (
            "T5,61,CR3\nt,a,b\nTS,m/s,m/s\n,Smp,Smp\n2012-06-07,1,10\n2012-06-08,3,30\n",
            {},
            "lines 3 to 4",
        ),
        ("T5\nt,a,b\nTS,m,s\n2012-06-07,1,10\n2012-06-08,3,30\n", {"header": 1}, "line 3"),
        ("Price,a,b\nTicker,X,X\nDate,,\n2020-01-01,1,10\n2020-01-02,3,30\n", {}, "'Date' (dates)"),
        ("a,b\n-,-\n1,10\n3,30\n", {}, "units"),
        ("a b\n1 10\n3 30\na b\n\nTrend 0.1\n\nNOTE: 3/13 a new grid\n", {}, "table=1"),
        ("a,b\n1%,$10\n3 %,$30.00\n", {}, "5% is 5"),
        ('a,b\n(1.5),"($1,000.00)"\n5.5,"$1,040.00"\n', {}, "brackets as negative"),
        ("a;b\n0,5 €;-€10\n3,5 €;€50\n", {}, "'a' (€)"),
        ("t,a,b\n20001229,1,10\n20010102,3,30\n", {}, "'t' (dates)"),
        ("t,a,b\n200011,1,10\n200012,3,30\n", {}, "'t' (dates)"),
        ("t,a,b\n201101010000,1,10\n201101010030,3,30\n", {}, "'t' (dates)"),
        ("t,a,b\n29122000,1,10\n02012001,3,30\n", {}, "'t' (dates)"),
        ("t\ta\tb\n01 Jan 2020\t1\t10\n02 Jan 2020\t3\t30\n", {}, "'t' (dates)"),
        ("a,v,b\n1,,10\n3,,30\n", {}, "'v' (empty)"),
        ("t,a,b\nx,1,10\ny,3,30\n,4,40\n", {}, "totals"),
        ("a,b\n1,10\n3,30\nTotal,40\n", {}, "'Total'"),
        ("a,b\n1,10\nnd,ND\n3,30\n", {"na_values": "Nd", "nan_policy": "omit"}, ""),
        ("a,b\nND,M\n1,10\n3,30\n", {"na_values": ["ND", "M"], "nan_policy": "omit"}, ""),
        ("a;b\n1,0;10\n-9,90;1\n3;30\n", {"na_values": -9.9, "nan_policy": "omit"}, ""),
        ("a,b\n1,10\n10,1\n3,30\n", {"na_values": {"a": 10}, "nan_policy": "omit"}, ""),
        ("a,x,x,b\n1,0,0,10\n3,0,0,30\n", {"columns": [0, 3]}, ""),
    ],
)
def test_each_form_gives_the_same_two_rows(read, content, options, note):
    options = {key: list(value) if key == "names" else value for key, value in options.items()}
    count, means, notes = read(content, **options)
    assert (count, means) == (2, {"a": 2, "b": 20})
    assert note in notes
    assert note or not notes


def test_labelled_rows_above_a_summary_are_no_preamble(read):
    rows = "".join(f"{'x' * k},{k},1.5\n" for k in range(1, 6))
    assert read(f"{rows}\nSummary\nwhat,a,b\nmost,5,1.5\n")[:2] == (5, {"1": 3, "2": 1.5})


def test_a_missing_value_is_no_header_of_a_further_table(read):
    assert read("a\nNA\n1\nNA\nNA\n3\n", nan_policy="omit") == (2, {"a": 2}, "")


def test_a_sheet_takes_the_same_options(read):
    content = "9,9\nx,y\n1,10\n//5,5\nND,2\n3,30\n7,7\n"
    options = {"skiprows": 1, "comment": "//", "nrows": 3, "names": ["a", "b"], "na_values": "ND"}
    assert read(content, "x.xlsx", **options, nan_policy="omit") == (2, {"a": 2, "b": 20}, "")


def test_nrows_is_for_each_file(tmp_path):
    for name in "xy":
        (tmp_path / f"{name}.csv").write_text("a\n1\n3\n100\n")
    result = dc.cumulants(tmp_path, 1, nrows=2)
    assert (result.n_samples, result[1][0]) == (4, 2)


def test_a_total_with_no_label_and_rows_that_only_look_like_one(read):
    content = "a,b\n1,10\n2,25\n3,25\n6,60\n"
    assert read(content)[:2] == (3, {"a": 2, "b": 20})
    assert read(content, nrows=4) == (4, {"a": 3, "b": 30}, "")
    assert read("a\n1\n1\n2\n4\n8\n")[::2] == (5, "")
    assert read("a,b\n0,0\n0,0\n0,4\n0,4\n")[::2] == (4, "")


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("# of trades,b\n1,2\n", ["# of trades", "b"]),
        ("#\ta\n1\t2\n", ["#", "a"]),
        ("% change,b\n1,2\n", ["% change", "b"]),
        ("5%,95%\n1.5,2\n2.5,3\n", ["5%", "95%"]),
        ("# a b\n# m m\n1 2\n", ["a", "b"]),
        ("# start date\n1.5 2 3\n", ["0", "1", "2"]),
        (
            "Returns\n  Low 2 3 High\n192701 .1 .2 .3 .4\n192702 .4 .2 .1 .3\n",
            ["Low", "2", "3", "High"],
        ),
    ],
)
def test_signs_in_a_header(read, content, names):
    assert list(read(content)[1]) == names


def test_repeated_names(read):
    content = "x,y,x\n1,2,3\n"
    with pytest.raises(ValueError, match=r"duplicate.*by position with columns=.*names="):
        read(content)
    with pytest.raises(ValueError, match=r"by position, from \[0, 2\]"):
        read(content, columns=["x"])
    assert read(content, columns=[0, 2])[1] == {"x": 1, "x.1": 3}


def test_a_note_on_the_header_gives_the_value_to_pass(read):
    content = "p,q\n\na,b\n1,10\n3,30\n"
    assert "took line 3 as the header" in read(content)[2]
    assert "header=2 confirms" in read(content)[2]
    assert read(content, header=2) == (2, {"a": 2, "b": 20}, "")
    assert "header=2 takes the line above" in read(content, header=3)[2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a,b\n2020-01-01,1,2\n2020-01-02,ND,ND\n2020-01-03,3,4\n", {}, "na_values='ND'"),
        ("t,a,b\n2020-01-01,ND,ND\n2020-01-02,1,2\n2020-01-03,3,4\n", {}, "na_values='ND'"),
        ("X,V,Start,Step\nSeq,Volt,-6,1\n0,.2,\n1,.3,\n2,.4,\n", {}, "skiprows="),
        ("a,b\n1,2 # hi\n#3,4\n5,6\n7,9\n", {}, "comment="),
        ("a\n1\n2\nND\n", {}, "na_values='ND'"),
        ("a\n1%\n2%\n0.03\n", {}, "lacks the %"),
        ("a\n$1\n$2\n€3\n", {}, "'€3'"),
        ("Title\n\na,b\n1,2\n\n# c\n3,\n,4\n", {}, "'a' has .* line 8 of"),
        ("a,b\n1,2\n3,-9\n", {"na_values": -9}, "line 3 of"),
        ("a,b\n1,\n,2\n,3\n", {"nan_policy": "omit"}, "'a' lacks 2, 'b' lacks 1.*'propagate'"),
        ("a,b\n1,2\n", {"names": ["x"] * 3}, "3 names, but .* 2 columns"),
        ("a,b\n1,2\n", {"na_values": {"c": 1}}, "no column 'c' .* for na_values"),
        ("a,b\n1,2\n", {"skiprows": -1}, "skiprows must be"),
        ("a,b\n1,2\n", {"skiprows": 5}, "no samples"),
        ("a,b\n1,2\n", {"nrows": 0}, "nrows"),
        ("a,b\n1,2\n", {"comment": 5}, "comment must be"),
        (FACTORS, {"table": 1, "header": 3}, "no line of table 1"),
    ],
)
def test_the_message_names_the_cause_and_the_option(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_the_options_reach_the_workers(tmp_path, client):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("x.csv", FACTORS.replace("30.00", "ND"))
    options = {"table": 1, "columns": ["Size"], "na_values": "ND"}
    assert dc.cumulants(tmp_path / "x.zip", **options, nan_policy="omit")[1][0] == 50
    with pytest.raises(ValueError, match="line 11 of"):
        dc.cumulants(tmp_path / "x.zip", **options).compute()


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "xlsx"])
def test_a_long_table_is_pointed_out(tmp_path, form):
    days = np.repeat(pd.date_range("2020", periods=4), 2)
    data = pd.DataFrame({"date": days, "ticker": ["A", "B"] * 4, "ret": np.arange(8.0)})
    if form != "frame":
        frame, data = data, tmp_path / f"x.{form}"
        getattr(frame, "to_excel" if form == "xlsx" else f"to_{form}")(data, index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        dc.cumulants(data)
    assert "pooled. For a result for each, pass by='ticker'" in str(caught[-1].message)
    assert "pivot(index='date', columns='ticker')" in str(caught[-1].message)


@pytest.mark.parametrize("form", ["csv", "parquet", "excel"])
def test_files_over_the_same_dates_are_pointed_out(tmp_path, form):
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=2), "value": [1, 2]})
    for name in "xy":
        getattr(frame, f"to_{form}")(
            tmp_path / f"{name}.{form.replace('excel', 'xlsx')}", index=False
        )
    with pytest.warns(UserWarning, match="same times"):
        dc.cumulants(tmp_path, columns=["value"])


def test_names_over_different_headers_are_pointed_out(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,10\n")
    (tmp_path / "2.csv").write_text("b,a\n30,3\n")
    with pytest.warns(UserWarning, match="different headers"):
        dc.cumulants(tmp_path, names=["x", "y"])


def test_channels_by_time(read):
    content = pd.DataFrame(np.arange(600).reshape(2, -1) % 7 + 0.5).to_csv(
        header=False, index=False
    )
    assert "dim=1" in read(content)[2]
    count, means, notes = read(content, dim=1)
    assert (count, list(means), notes) == (300, ["0", "1"], "")


def _file(folder, *lines):
    (folder / "x.txt").write_text("\n".join(lines) + "\n")
    return folder / "x.txt"


@pytest.mark.parametrize("mark", "#%")
@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1,)])
def test_prose_in_comments_is_no_header(tmp_path, mark, order):
    prose = ["Data by courtesy", "of the north lab team", "Units are ppm, by month"]
    path = _file(tmp_path, *(f"{mark} {prose[k]}" for k in order), "1 2.5 3", "4 5.5 7", "2 1.5 9")
    result = dc.cumulants(path)
    assert (result.variables, result.n_samples) == (("0", "1", "2"), 3)


@pytest.mark.parametrize("heading", [["a,b"], ["", "a,b"], ["Page,", "a,b"], ["a,b", "(m),(s)"]])
@pytest.mark.parametrize(
    ("rows", "times"), [(20, 3), pytest.param(30_000, 2, marks=pytest.mark.slow)]
)
def test_a_header_that_repeats(tmp_path, heading, rows, times):
    path = _file(tmp_path, *[*heading, *(f"{k},0.5" for k in range(rows))] * times)
    with pytest.warns(dc.DaskcumWarning) as seen:
        result = dc.cumulants(path).compute()
    assert any("as one table" in str(each.message) for each in seen)
    assert (result.n_samples, result.entry("a")) == (rows * times, (rows - 1) / 2)


def test_a_header_that_repeats_can_still_part_tables(tmp_path):
    path = _file(tmp_path, "a,b", "1,2", "3,4", "a,b", "5,6", "7,8")
    assert [dc.cumulants(path, table=k).entry("a") for k in (0, 1)] == [2, 6]


@pytest.mark.parametrize("second", ["25.2-0.3", "25.2 0.3"])
def test_fixed_widths(tmp_path, second):
    rows = [" 03JAN1990     23.4-0.4     25.1-0.3", f" 10JAN1990     23.4-0.8     {second}"]
    with pytest.raises(ValueError, match=r"fixed widths.*read_fwf"):
        dc.cumulants(
            _file(tmp_path, "Weekly data", " Week          SST SSTA     SST SSTA", *rows * 3)
        )


def test_ranges_as_labels_are_no_fixed_widths(tmp_path):
    path = _file(tmp_path, "size n", "0.5-1.0 3", "1.0-1.5 5")
    assert dc.cumulants(path, columns="n").entry("n") == 4


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (
            ["a,b", "1,", ",2", "3,4"],
            {},
            r"'a' has missing values \(NaN\), and the first is on line 3 ",
        ),
        (["a,b", "1,", ",2", "3,4"], {"columns": ["b", "a"]}, "'b' has .* line 2 "),
        (["a,b", "1,2", "3,4", "5,", "7,8", "9,9"], {"lags": [2]}, r"'b\[-2\]' has .* line 4 "),
        (
            ["a,b", "1,2", "3,inf", "5,"],
            {"nan_policy": "pairwise"},
            "'b' has an infinite .* line 3 ",
        ),
        (["a,b", "1,2", "", "3,4", "5,oops", "7,8"], {}, "line 5: .*'oops'"),
        (["a,b", *["1,2"] * 40_000, "3,4,5", "7,8"], {}, "line 40002: .*more than 2"),
        (["a,w", "1,2", "3,", "5,1"], {"weights": "w"}, "weights .* missing .* line 3 "),
        (["a b c", "1 2 3", "4 5 6", "4 5", "7 8 9"], {}, "line 4: .*fewer than 3"),
        (["t,a,b,c", ",-,-,-", "1,2,3,4", "2,5,1,3"], {}, r"line 2 .*skiprows=\[1\]"),
    ],
)
def test_a_message_about_a_row_gives_its_line(tmp_path, lines, options, message):
    with pytest.raises(ValueError, match=message):
        dc.cumulants(_file(tmp_path, *lines), **options).compute()


def test_the_names_of_arff(tmp_path):
    head = ["% about", "@RELATION r", "@ATTRIBUTE AF3 NUMERIC", "@attribute 'two words'\treal"]
    head += ["@attribute state {0, 1}", "", "@DATA"]
    path = _file(tmp_path, *head, "1,2,0", "% aside", "3,?,1", "5,4,1")
    with pytest.warns(dc.LeftOutWarning, match=r"'state' \(labels\)"):
        result = dc.cumulants(path, nan_policy="pairwise")
    assert result[1].to_pandas().set_index("i1").value.to_dict() == {"AF3": 3, "two words": 3}
    stack = dc.cumulants(path, by="state", nan_policy="omit")
    assert stack.entry("AF3").values.tolist() == [1, 5]
    _file(tmp_path, *head, "1,1,'a b'", "2,1,c % aside", "4,1,'c'", "9,1,?")
    assert dc.cumulants(path, by="state").entry("AF3").to_series().to_dict() == {"a b": 1, "c": 3}
    with pytest.raises(ValueError, match="sparse ARFF"):
        dc.cumulants(_file(tmp_path, *head, "{0 1, 2 1}"))


def test_files_that_were_joined_with_their_marks(tmp_path):
    (tmp_path / "x.csv").write_bytes("\ufeffa,b\n1,2\n3,4\n\ufeffa,b\n5,6\n7,9\n".encode())
    with pytest.warns(dc.LeftOutWarning, match="as one table"):
        assert dc.cumulants(tmp_path / "x.csv").entry("a") == 4
