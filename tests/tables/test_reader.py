"""Files as people save them give the clean file's table, or an error that names the cause."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcjax as qc
from qcjax.tables.writing import table_text

CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "8", "8"],
        "âge en ans": [41.5, 38.25, np.nan, 1200.0],
        "dose": ["None", "basse, tôt", "haute", "None"],
        "n": [0, -3, 12, 5],
        "day": pd.to_datetime(["2020-01-02", "2020-02-01", "2020-03-04", "2021-12-31"]),
    }
)
CSV = CLEAN.to_csv(index=False)
SEMICOLON = CLEAN.to_csv(index=False, sep=";", decimal=",")
LINES = CSV.splitlines()
FORMS = {
    "plain": CSV,
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA").replace(" 4", "    4"),
    "decimal commas": SEMICOLON,
    "thousands": SEMICOLON.replace("1200,0", "1.200,0"),
    "sep hint": "sep=;\n" + SEMICOLON,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "empty rows": "\n" + CSV.replace("\n", "\n,,,,\n\n"),
    "title": "Trial 12, final data\n\n" + CSV,
    "padded title": "Exported,2024,,,\n" + CSV,
    "r row names": CLEAN.set_axis(range(1, 5)).to_csv(),
    "r write.table": CLEAN.set_axis(range(1, 5)).to_csv(sep=" ", index_label=False, na_rep="NA"),
    "stray spaces": "\n".join(" " + line.replace(",", " , ", 2) + "  " for line in LINES),
    "trailing separator": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]),
    "decomposed accents": CSV.replace("â", "a\u0302").replace("ô", "o\u0302"),
    "gzip": gzip.compress(CSV.encode()),
    **{
        f"missing {word}": CLEAN.to_csv(index=False, na_rep=word)
        for word in ("NA", "N/A", ".", "NULL", "#N/A", "none", "-")
    },
}


def read(tmp_path, content, **options):
    (path := tmp_path / "t.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return qc.read_table(path, **options)


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_dtype=False)


@pytest.mark.parametrize("form", FORMS)
def test_text(form, tmp_path):
    assert_clean(read(tmp_path, FORMS[form]))


def test_a_quoted_comma_in_a_header_is_no_separator(tmp_path):
    table = read(tmp_path, 'id "x (mg, dl)" y\na 1.5 1\nb -2.25 2\n')
    assert table.to_dict("list") == {"id": ["a", "b"], "x (mg, dl)": [1.5, -2.25], "y": [1, 2]}


def test_code_pages(tmp_path):
    with pytest.warns(qc.InputWarning, match="cp1252.*'âge'"):
        assert_clean(read(tmp_path, CSV.encode("cp1252")))
    russian = "\n".join(["город,n", "Москва,1", ""]).encode("cp1251")
    with pytest.raises(qc.InputError, match="--encoding"):
        read(tmp_path, russian)
    assert read(tmp_path, russian, encoding="cp1251").iloc[0, 0] == "Москва"


def test_excel_parquet_and_stata(tmp_path):
    CLEAN.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "t.parquet")
    CLEAN.rename(columns={"âge en ans": "age"}).to_stata(
        tmp_path / "t.dta", write_index=False, version=118
    )
    for name in ("t.xlsx", "t.parquet", "t.dta"):
        assert_clean(qc.read_table(tmp_path / name).rename(columns={"age": "âge en ans"}))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for sheet in ("old", "new"):
            CLEAN[: 4 if sheet == "new" else 2].to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(qc.InputError, match="'old', 'new'"):
        qc.read_table(tmp_path / "two.xlsx")
    assert_clean(qc.read_table(tmp_path / "two.xlsx", sheet="new"))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,2\n3,4\nTotal,6\n", "last row.*'Total'"),
        ("a,a\n1,2\n", "Several columns are called 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n1,2,3\n", "Line 4 .* has 2 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n1,2\n", "Line 4 .* has 3 cells"),
        ("a;b\n1,234;1\n2,500;2\n", "'1,234' in row 1.*--decimal"),
        (gzip.compress(CSV.encode())[:-9], "gzip"),
        (b"PK\x03\x04junk", "Cannot read"),
        (b"\xd0\xcf\x11\xe0junk", "xlsx"),
        (bytes(range(256)), "not"),
    ],
)
def test_errors(content, words, tmp_path):
    with pytest.raises(qc.InputError, match=words):
        read(tmp_path, content)


def test_options_settle_doubts(tmp_path):
    content = "a;b\n1,234;-99\n2,500;2\n"
    assert list(read(tmp_path, content, decimal=",").a) == [1.234, 2.5]
    table = read(tmp_path, content, decimal=".", missing=["-99"], text=["b"])
    assert list(table.a) == [1234, 2500] and list(table.b.fillna("")) == ["", "2"]


def test_numbers_come_back_exactly(tmp_path):
    @given(
        st.lists(st.floats(allow_nan=False), min_size=1, max_size=9),
        st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    )
    def holds(values, marks):
        text = pd.DataFrame({"v": [*values, 0.5], "w": 1}).to_csv(
            index=False, sep=marks[0], decimal=marks[1]
        )
        assert list(read(tmp_path, text).v) == [*values, 0.5]

    holds()


def test_exported_text_stays_text():
    table = pd.DataFrame({"=name": ["=1+1", "@x", "-2", "-", "a\x1b[2Jb"], "v": -1.5})
    assert table_text(table).split() == [
        "'=name,v",
        "'=1+1,-1.5",
        "'@x,-1.5",
        "-2,-1.5",
        "-,-1.5",
        r"a\x1b[2Jb,-1.5",
    ]


CELLS = ["1", "-2", "007", "0", "0x1F", "+3", "1.5", "1.234", "1e3", "inf", "nan", "NAN", "NA", ""]
CELLS += [
    "none",
    "-",
    "a",
    " a",
    "a ",
    '"a,b"',
    '"1,5"',
    '" 1"',
    ' "a"',
    "true",
    "False",
    "e\u0301",
]
CELLS += [
    "2020-01-02",
    "1234567890123456",
    "1 000",
    "Total",
    "\u00e9",
    '"a\nb"',
    "-0",
    "5.",
    "-007",
]


@settings(max_examples=150)
@given(st.data())
def test_the_short_cut_reads_what_the_careful_reader_does(tmp_path_factory, data):
    pools = [data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=2)) for _ in "xy"]
    rows = [",".join(data.draw(st.sampled_from(pool)) for pool in pools) for _ in range(3)]
    (path := tmp_path_factory.getbasetemp() / "cells.csv").write_text(
        "\n".join(["x,y", *rows]), "utf-8"
    )
    found = []
    # Naming the encoding turns the short cut off.
    for encoding in (None, "utf-8"):
        try:
            found.append(qc.read_table(path, encoding=encoding))
        except qc.InputError as error:
            found.append(pd.DataFrame([str(error)]))
    pd.testing.assert_frame_equal(*found, check_exact=True)


def test_a_clean_file_takes_the_short_cut(tmp_path, monkeypatch):
    table = pd.DataFrame({"id": ["007", "8"], "n": [1, 20], "x": [0.5, None], "arm": ["a", "b c"]})
    table.to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("qcjax.tables.reader.columns_of", None)
    pd.testing.assert_frame_equal(qc.read_table(tmp_path / "t.csv"), table)


@pytest.mark.parametrize("code", ["-99", "-99.0", -99])
@pytest.mark.parametrize(
    "content",
    [
        "id,x\n1,1.5\n2,-99.0\n3,-99\n",
        "id;x\n1;1,5\n2;-99,00\n3;-99\n",
        "id x\n1  1.5\n2 -9.9e1\n3 -99\n",
    ],
)
def test_a_missing_code_goes_by_its_value(tmp_path, content, code):
    (path := tmp_path / "t.txt").write_text(content)
    table = qc.read_table(path, missing=[code])
    np.testing.assert_array_equal(table.x, [1.5, np.nan, np.nan])
    assert table.id.dtype == np.int64
