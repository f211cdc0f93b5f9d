"""Each option of read_table has its effect on each format, or says that it had none."""

import inspect
import struct
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import qcjax as qc
from tests.tables.test_typed_files import STAMP, card, padded, sas_file

TABLE = pd.DataFrame({"id": [1, 2, 3], "site": ["Łódź", "Ávila", "x"], "bmi": [22.5, 99.9, 27.5]})
# 22.5, 99.9 and 27.5 as IBM's floats.
BMI = ["4216800000000000", "4263e66666666668", "421b800000000000"]


def transport(folder, encoding="utf-8", width=8, bmi=BMI):
    head = (
        card("MEMBER", "000000000000000001600000000140")
        + card("DSCRPTR")
        + f"SAS     {'T':8}SASDATA {'9.4':40}{STAMP}{STAMP:80}"
        + card("NAMESTR", "0000000003" + "0" * 20)
    )
    fields = (1, 8, b"id", 0), (2, 80, b"site", 8), (1, width, b"bmi", 88)
    columns = b"".join(
        struct.pack(">hhhh8s68xl52x", kind, 0, size, 1, name.ljust(8), place)
        for kind, size, name, place in fields
    )
    body = b"".join(
        bytes([0x41, 16 * k, *[0] * 6]) + site.encode(encoding).ljust(80) + bytes.fromhex(b)[:width]
        for k, site, b in zip(TABLE.id, TABLE.site, bmi, strict=True)
    )
    return sas_file(folder, head.encode() + padded(columns) + card("OBS").encode() + padded(body))


def written(suffix, write):
    def make(folder, table=TABLE):
        write(table, path := folder / f"t.{suffix}")
        return path

    return make


def stata(version):
    def write(table, path):
        if version < 118 and "site" in table:
            table = table.assign(site=table.site.str.encode("utf-8").str.decode("latin-1"))
        table.to_stata(path, write_index=False, version=version)

    return written("dta", write)


FORMATS = {
    "csv": written("csv", lambda table, path: table.to_csv(path, index=False)),
    "csv with a title": written(
        "csv", lambda table, path: path.write_text("Study\n" + table.to_csv(index=False), "utf-8")
    ),
    "xlsx": written("xlsx", lambda table, path: table.to_excel(path, index=False)),
    "parquet": written("parquet", pd.DataFrame.to_parquet),
    "feather": written("feather", pd.DataFrame.to_feather),
    **{f"stata {version}": stata(version) for version in (114, 117, 118, 119)},
    "xpt": transport,
}
# Each of these disagrees with the plain reading of every file.
VALUES = {
    "text": [["id"], ["absent"]],
    "missing": [["99.9"], ["Ávila"], ["2.0"], ["absent"]],
    "separator": [";"],
    "decimal": [","],
    "encoding": ["cp850"],
    "sheet": ["absent"],
    "needs": [["absent"]],
}


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("option", list(inspect.signature(qc.read_table).parameters)[1:])
def test_an_option_acts_or_says_that_it_did_not(form, option, tmp_path):
    plain = qc.read_table(path := FORMATS[form](tmp_path))
    pd.testing.assert_frame_equal(plain, TABLE, check_dtype=False)
    for value in VALUES[option]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", qc.InputWarning)
            try:
                acted = not qc.read_table(path, **{option: value}).equals(plain)
            except qc.InputError:
                acted = True
        said = any(f"{option}=" in str(w.message) and "no effect" in str(w.message) for w in caught)
        assert acted != said, value
        if option in ("text", "missing"):
            assert acted == (value != ["absent"])


@pytest.mark.parametrize(
    ("form", "values", "code"),
    [
        *((form, np.float32([1, 99.9, 99.8]), "99.90") for form in ("stata 114", "feather")),
        ("parquet", np.float16([1, 99.9, 99.8]), 99.9),
        ("parquet", np.float16([np.inf, 9, 1]), ["9", "1e9"]),
        ("parquet", np.float32([1, 99999999, 1e7]), "99999999"),
        ("parquet", np.float32([1, 99.9, 99.8]).astype(float), "99.9"),
        ("parquet", pd.array([1, 99.9, 99.8], "Float32"), "99.9"),
        ("parquet", [Decimal("1.00"), Decimal("99.90"), Decimal("99.91")], "99.9"),
        ("parquet", pd.Categorical([1, -9, 2]), "-9.0"),
        ("parquet", [1, 2**60 + 1, 2**60], str(2**60 + 1)),
        ("csv", [1, -99, 2], "\uff0d\uff19\uff19"),
        *(
            (form, pd.to_datetime(["2020-01-01", "1960-01-01", "2021-01-01"]), "1960-01-01")
            for form in ("xlsx", "stata 118", "parquet")
        ),
    ],
)
def test_a_code_finds_its_cell_in_any_type(form, values, code, tmp_path):
    path = FORMATS[form](tmp_path, pd.DataFrame({"id": [1, 2, 3], "v": values}))
    for text in ([], ["v"]) if form == "parquet" else ([],):
        assert list(qc.read_table(path, missing=code, text=text).v.isna()) == [False, True, False]


@pytest.mark.parametrize("width", [3, 4, 5, 7])
def test_a_code_finds_a_short_sas_number(width, tmp_path):
    table = qc.read_table(transport(tmp_path, width=width), missing="99.9")
    np.testing.assert_array_equal(table.bmi, [22.5, np.nan, 27.5])
    # 9997, 9998 and 9999 are exact in three bytes.
    path = transport(tmp_path, width=width, bmi=[f"44270{k}0000000000" for k in "def"])
    np.testing.assert_array_equal(qc.read_table(path, missing="9999").bmi, [9997, 9998, np.nan])


def test_a_code_finds_a_labelled_value_and_text_keeps_a_floats_digits(tmp_path):
    table = pd.DataFrame({"v": np.float32([1, 2, 9]), "id": np.float32([1.1, 2, 2**24])})
    labels = {"v": {1: "low", 2: "high", 9: "Refused"}}
    table.to_stata(path := tmp_path / "t.dta", write_index=False, value_labels=labels)
    found = qc.read_table(path, missing="9.0", text="id")
    assert list(found.v.cat.categories) == ["low", "high"] and found.v.isna().sum() == 1
    assert list(found.id) == ["1.1", "2", "16777216"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_statas_code_page_covers_cells_labels_and_names(version, tmp_path):
    table = pd.DataFrame({"NNNN": ["CCCC", "x"], "v": [1, 2], "note": ["SSSS", "y"]})
    more = {"convert_strl": ["note"]} if version > 114 else {}
    labels = {"v": {1: "LLLL", 2: "b"}}
    path = tmp_path / "t.dta"
    table.to_stata(path, write_index=False, version=version, value_labels=labels, **more)
    for mark in (b"NNNN", b"CCCC", b"LLLL", b"SSSS"):
        path.write_bytes(path.read_bytes().replace(mark, "Łódź".encode("cp1250")))
    found = qc.read_table(path, encoding="cp1250")
    assert [found.columns[0], *found.iloc[0]] == ["Łódź"] * 4
    with pytest.warns(qc.InputWarning, match="Western.*'£ódŸ'.*--encoding"):
        qc.read_table(path)
    with pytest.raises(qc.InputError, match="which is not utf-8"):
        qc.read_table(path, encoding="utf-8")


def test_sas_code_pages(tmp_path):
    path = transport(tmp_path, "cp1250")
    assert list(qc.read_table(path, encoding="cp1250", sheet="t").site) == list(TABLE.site)
    with pytest.warns(qc.InputWarning, match="Western"):
        qc.read_table(path)
    path.write_bytes(bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"))
    with pytest.raises(qc.InputError, match=r"sas7bdat data set\. Export"):
        qc.read_table(path)


@pytest.mark.parametrize("zero", [0xFF10, 0x0660, 0x06F0, 0x0966, 0x0E50])
@pytest.mark.parametrize("rows", [1, 1_200])
def test_any_scripts_digits(zero, rows, tmp_path):
    own = "007;42;\uff0d1\uff0e5;1\u3000234;2020-01-31;m\u00b2\n"
    own = own.translate({ord("0") + k: zero + k for k in range(10)})
    plain = "1;34;2.5;5;2020-01-01;4\n"
    (path := tmp_path / "t.csv").write_text("id;a;b;c;d;e\n" + plain * rows + own, "utf-8")
    expected = [own[:3], 42, -1.5, 1234, pd.Timestamp("2020-01-31"), "m\u00b2"]
    assert list(qc.read_table(path).iloc[-1]) == expected


@pytest.mark.parametrize("rows", [5, 400, 70_000])
def test_the_last_row_counts_in_a_file_of_any_size(rows, tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "id,n,word,flag,x\n" + "1,2,3,true,123.5\n" * rows + "01,2.5,x,no,-99\n"
    )
    found = qc.read_table(path, missing="-99")
    assert list(found.iloc[0]) == ["1", 2.0, "3", "true", 123.5] and found.x.isna().sum() == 1
    # R names no column of row numbers, and this one's last column begins empty.
    path.write_text("a,b\n" + "".join(f"{k + 1},5,\n" for k in range(rows)) + f"{rows + 1},6,7\n")
    assert qc.read_table(path).iloc[-1].to_dict() == {"a": 6, "b": 7}
