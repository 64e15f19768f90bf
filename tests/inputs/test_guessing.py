"""Text files as people save them."""

import bz2
import gzip
import lzma
import warnings
import zipfile

import matplotlib.cbook
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import daskcum as dc
from daskcum._inputs.formats import text, text_parsing
from daskcum._planning import limits
from tests.oracles import assert_close, skewed

X = np.array([[0.25, -1, 12.5], [1.5, 2, 7.25], [-2.125, 3, 30], [0.5, 10, 4.75], [3.75, 0, 9.5]])
NAMES = ("Zürich", "b", "c")
HEAD, *ROWS = [",".join(NAMES), *(",".join(f"{v:g}" for v in row) for row in X)]
CLEAN = "\n".join([HEAD, *ROWS, ""])


def each_line(change):
    return "".join(f"{change(k, line)}\n" for k, line in enumerate([HEAD, *ROWS]))


@pytest.fixture
def read(tmp_path):
    def run(content, name="données [1].csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dc.cumulants(path, **options).compute()

    return run


SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big, no mark": CLEAN.encode("utf-16-be"),
    "decomposed accent": CLEAN.replace("ü", "u\N{COMBINING DIAERESIS}"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "excel's separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": each_line(lambda k, line: "".join(f"{cell:>9}" for cell in line.split(","))),
    "quoted": each_line(lambda k, line: '"' + line.replace(",", '","') + '"'),
    "quoted decimal commas": each_line(
        lambda k, line: '"' + line.replace(",", '","').replace(".", ",") + '"'
    ),
    "padded": CLEAN.replace(",", " , "),
    "title": "Returns of 2020\n\n" + CLEAN,
    "padded title": "Returns, by month,\n,,\n" + CLEAN,
    "comments": "# made by a script, v1.2\n# 1,2,3\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n", "\n\n") + ",,\n,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing in rows only": each_line(lambda k, line: line + "," * bool(k)),
    "header as a comment": "# " + CLEAN,
    "true minus": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_as_the_clean_file(read, form):
    result = read(SAME[form])
    assert (result.variables, result.n_samples) == (NAMES, 5)
    assert_close(result, dc.cumulants(X))


def test_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("x.csv", CLEAN)
    assert_close(dc.cumulants(tmp_path / "x.zip"), dc.cumulants(X))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        assert read(CLEAN.encode("cp1252")).variables == NAMES
    polish = CLEAN.replace("Zürich", "Łódź").encode("cp1250")
    assert read(polish, encoding="cp1250").variables[0] == "Łódź"


@pytest.mark.parametrize("sep", [",", " ", "\t", ";"])
def test_no_header_means_that_the_first_row_is_data(read, sep):
    result = read("\n".join(ROWS).replace(",", sep))
    assert result.variables == ("0", "1", "2")
    assert_close(result, dc.cumulants(X))


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (each_line(lambda k, line: f"{f'2020-01-0{k}' if k else 'day'},{line}"), "'day'"),
        (each_line(lambda k, line: f"{f'2020010{k}' if k else 'Date'},{line}"), "'Date'"),
        (each_line(lambda k, line: f'{line},"who, {"x" * k}"'), "'who,'"),
        (each_line(lambda k, line: f'{line},"two\nlines{"x" * k}"'), "lines"),
        (each_line(lambda k, line: f"{k - 1 if k else ''},{line}"), "row labels"),
        (each_line(lambda k, line: f'"{k or ""}",{line}'), "row labels"),
        (each_line(lambda k, line: f'"{k}" {line}' if k else line).replace(",", " "), "row labels"),
        (each_line(lambda k, line: f"{line},{'x' * k}"), "'Unnamed: 3'"),
    ],
    ids=[
        "dates",
        "dates as numbers",
        "labels",
        "two lines",
        "pandas",
        "R csv",
        "R table",
        "unnamed",
    ],
)
def test_other_columns_are_left_out_and_named(read, content, told):
    with pytest.warns(UserWarning, match=f"left out.*{told}"):
        result = read(content)
    assert result.variables == NAMES
    assert_close(result, dc.cumulants(X))


def test_a_compressed_file_that_outgrows_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "machine_memory", lambda: 100_000)
    content = "\n".join([HEAD, *ROWS * 1000]).encode()
    assert read(content).n_samples == 5000
    with pytest.raises(ValueError, match=r"données.*too large.*unpack it"):
        read(gzip.compress(content))


def test_rows_of_only_separators_are_skipped_and_pointed_out(read):
    with pytest.warns(UserWarning, match="cells are all empty"):
        assert_close(read(CLEAN.replace("\n", "\n\n,,\n")), dc.cumulants(X))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    "footer", [["Total"], ["Total 2020"], ["Total", "Mean"], ["count", "mean", "std", "25%", "max"]]
)
def test_rows_of_summaries_are_no_samples(read, pack, footer):
    content = each_line(lambda k, line: f"x{'x' * k},{line}")
    content += "".join(f"{label},3.875,14,64\n" for label in footer)
    with pytest.warns(UserWarning, match=f"last .*row.*'{footer[0]}'"):
        assert_close(read(pack(content.encode()), columns=NAMES), dc.cumulants(X))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_total_below_a_column_of_years(tmp_path, suffix):
    frame = pd.DataFrame({"year": [2019, 2020, 2021, "Total"], "a": [1, 2, 6, 9]})
    (frame.to_csv if suffix == "csv" else frame.to_excel)(tmp_path / f"x.{suffix}", index=False)
    with pytest.warns(UserWarning, match="'Total'"):
        assert dc.cumulants(tmp_path / f"x.{suffix}", columns=["a"])[1][0] == 3


@pytest.mark.parametrize("last", ["Average", "Max"])
def test_a_last_label_that_is_a_category_or_a_name_is_a_sample(read, last):
    labels = ["grade", "Good", "Average", "Poor", "Good", last]
    result = read(each_line(lambda k, line: f"{labels[k]},{line}"), columns=NAMES)
    assert_close(result, dc.cumulants(X))


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_header_of_two_levels(tmp_path, suffix):
    levels = pd.MultiIndex.from_product([["Close", "Open"], ["A", "B"]], names=["Price", "Ticker"])
    frame = pd.DataFrame(skewed(9, 4), pd.date_range("2020", periods=9, name="Date"), levels)
    getattr(frame, "to_excel" if suffix == "xlsx" else f"to_{suffix}")(tmp_path / f"x.{suffix}")
    with pytest.warns(UserWarning, match="left out.*'Date'"):
        result = dc.cumulants(tmp_path / f"x.{suffix}")
    assert result.variables == ("Close/A", "Close/B", "Open/A", "Open/B")
    assert_close(result, dc.cumulants(frame))


@pytest.mark.parametrize("units", ["m,m,kg", "[m],[s],[kg]", ",$,kg"])
def test_a_row_of_units_is_no_header(read, units):
    with pytest.warns(UserWarning, match="line 2.*units"):
        result = read("\n".join([HEAD, units, *ROWS]))
    assert result.variables == NAMES
    assert_close(result, dc.cumulants(X))


@pytest.mark.parametrize("missing", ["", "NA", "N/A", "nan", "NaN", "null", "NULL", "#N/A", "?"])
def test_spellings_of_a_missing_value(read, missing):
    result = read(f"{CLEAN}{missing},1,2\n1,2,{missing}\n", nan_policy="omit")
    assert result.n_omitted == 2
    assert_close(result, dc.cumulants(X))


def test_a_short_row_has_missing_values_and_a_long_one_is_refused(read):
    assert read(CLEAN + "1,2\n", nan_policy="omit").n_omitted == 1
    with pytest.raises(ValueError, match="more than 3 values"):
        read(CLEAN + "1,2,3,4\n")


@pytest.mark.parametrize("word", ["oops", "12abc", "1.2.3", "5%", "0x10"])
@pytest.mark.parametrize("row", [1, 3, 5])
def test_a_stray_word_names_the_file_the_column_and_the_value(read, word, row):
    content = each_line(lambda k, line: f"1.5,{word},2" if k == row else line)
    with pytest.raises(ValueError, match=rf"column 'b' of .*données.*'{word}'"):
        read(content, nan_policy="omit")


@pytest.fixture
def large(monkeypatch):
    """Make text that is read in many ranges."""
    for module in (text, text_parsing):
        monkeypatch.setattr(module, "RANGE_BYTES", 5000)
        monkeypatch.setattr(module, "SAMPLE_BYTES", 1000)
    x = skewed(3000, 3)
    return x, "title\n" + pd.DataFrame(x, columns=NAMES).to_csv(index=False)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_row_of_a_large_file_counts_once(read, large, end, pack):
    result = read(pack(large[1].replace("\n", end).encode()))
    assert result.n_samples == 3000
    assert_close(result, dc.cumulants(large[0]))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_footer_is_found_wherever_a_range_ends(read, large, pack):
    for rows in range(485, 625, 3):
        content = "name,value\n" + "sample,1.5\n" * (rows - 50) + "Total,999\nMean,1.5\n" * 3
        with pytest.warns(UserWarning, match="last 6 rows"):
            result = read(pack(content.encode()), order=1, columns=["value"])
        assert (result.n_samples, result[1][0]) == (rows - 50, 1.5)


def test_a_word_deep_in_a_large_file(read, large):
    with pytest.raises(ValueError, match=r"column 'c' of .*données.*'deep'"):
        read(large[1] + "1,2,deep\n1,2,3\n", nan_policy="omit")


@pytest.mark.parametrize(
    ("content", "option", "settings", "mean"),
    [
        ('a,b\n"1,234",1\n"2,000",2\n', "decimal=", {"decimal": "."}, 1617),
        ("a;b\n1,234;1\n2,000;2\n", "decimal=", {"decimal": ","}, 1.617),
        ("a;b\n1.234;1\n2.000;2\n", "decimal=", {"decimal": ","}, 1617),
        ("a\n1,234\n2,500\n", "decimal=", {"decimal": ","}, 1.867),
        ("2019,2020\n.5,.1\n.5,.2\n.5,.4\n", "header=", {"header": True}, 0.5),
        ("400,410\n.25,.12\n.75,.25\n", "header=", {"header": True}, 0.5),
        ("420.5,410.5,400.5\n.25,.1,.3\n.75,.2,.1\n", "header=", {"header": True}, 0.5),
        ("1,2,3,4,5,6,7,8,9\n" + "4,9,1,7,2,8,3,5,5\n" * 2, "header=", {"header": True}, 4),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, settings, mean):
    with pytest.raises(ValueError, match=f"ambiguous.*{option}"):
        read(content)
    assert read(content, **settings)[1][0] == pytest.approx(mean)


def test_plain_samples_are_seldom_taken_for_a_header(read):
    rng = np.random.default_rng(0)
    for rows, columns in rng.integers(2, 12, (60, 2)):
        content = pd.DataFrame(rng.normal(size=(rows, columns))).to_csv(index=False, header=False)
        assert read(content, order=1).n_samples == rows


def test_options_override_what_is_detected(read):
    assert read(CLEAN.replace(",", ":"), sep=":").variables == NAMES
    assert read("x,y,z\n" + CLEAN, header=1).variables == NAMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no samples"),
        (HEAD, "no samples"),
        ("a,b\nx,y\nz,w\n", "no variables"),
        ("a,a\n1,2\n", "duplicate"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cannot read"),
    ],
)
def test_files_with_nothing_to_compute(read, content, message):
    with pytest.raises((ValueError, OSError), match=message):
        read(content)


def test_the_stock_prices_of_matplotlib():
    path = matplotlib.cbook.get_sample_data("Stocks.csv", asfileobj=False)
    frame = pd.read_csv(path, comment="#", index_col="Date").dropna()
    with warnings.catch_warnings(action="ignore"):
        result = dc.cumulants(path, 2, nan_policy="omit")
    assert result.variables == tuple(frame.columns)
    np.testing.assert_allclose(result[2], frame.cov(ddof=0), rtol=1e-12)
