"""Formats that state their own types: SAS transport, Stata, xlsx and Parquet."""

import json
import pickle
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import qcjax as qc
from qcjax.design.responses import read_response
from qcjax.tables.column_types import typed_columns

STAMP = "01JAN20:00:00:00"


def card(kind, numbers="0" * 30):
    return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  "


def padded(content):
    return content + b" " * (-len(content) % 80)


def sas_member(name, number, width, rows):
    """A data set with a numeric column, and text of the given width."""
    head = (
        card("MEMBER", "000000000000000001600000000140")
        + card("DSCRPTR")
        + f"SAS     {name:8}SASDATA {'9.4':40}{STAMP}{STAMP:80}"
        + card("NAMESTR", "0000000002" + "0" * 20)
    )
    columns = b"".join(
        struct.pack(">hhhh8s68xl52x", kind, 0, size, kind, label.ljust(8), place)
        for kind, size, label, place in ((1, 8, number, 0), (2, width, b"NOTE", 8))
    )
    body = b"".join(bytes.fromhex(value).ljust(8, b"\0") + b"a".ljust(width) for value in rows)
    return head.encode() + padded(columns) + card("OBS").encode() + padded(body)


def sas_file(tmp_path, *members):
    head = card("LIBRARY") + f"SAS     SAS     SASLIB  {'9.4':40}{STAMP}{STAMP:80}"
    (path := tmp_path / "t.xpt").write_bytes(head.encode() + b"".join(members))
    return path


@pytest.mark.parametrize("width", [1, 4, 12, 32, 72, 100])
def test_sas_keeps_every_row_and_adds_none(width, tmp_path):
    for count in range(12):
        rows = [f"42{16 + k:x}" for k in range(count)]
        table = qc.read_table(sas_file(tmp_path, sas_member("T", b"Y", width, rows)))
        assert list(table.Y) == list(range(16, 16 + count))


def test_sas_data_sets_zero_and_damage(tmp_path):
    first = sas_member("ONE", b"X", 4, ["4110"])
    path = sas_file(tmp_path, first, sas_member("TWO", b"Y", 4, ["00", "4118", "2e"]))
    with pytest.raises(qc.InputError, match="'ONE', 'TWO'"):
        qc.read_table(path)
    np.testing.assert_array_equal(qc.read_table(path, sheet="TWO").Y, [0, 1.5, np.nan])
    with pytest.warns(qc.InputWarning, match="'ONE'"):
        assert list(qc.read_table(path, needs=["X"]).X) == [1]
    with pytest.raises(qc.InputError, match="middle of row 1"):
        qc.read_table(sas_file(tmp_path, first[:-75]))


def stata(tmp_path, values, labels, **options):
    path = tmp_path / "t.dta"
    pd.DataFrame({"v": values}).to_stata(path, write_index=False, value_labels={"v": labels})
    return qc.read_table(path, **options)


def test_a_few_value_labels_leave_numbers(tmp_path):
    ages, labels = [61, 70, 89, 99], {89: "89 or older", 99: "Refused"}
    with pytest.warns(qc.InputWarning, match="'v' as numbers.*99 = Refused.*--missing"):
        assert list(stata(tmp_path, ages, labels).v) == ages
    for spelling in ("99", "Refused"):
        read = stata(tmp_path, ages, {99: "Refused"}, missing=[spelling])
        np.testing.assert_array_equal(read.v, [61, 70, 89, np.nan])
    with pytest.warns(qc.InputWarning, match="'v' as a factor"):
        assert list(stata(tmp_path, [1, 2, 9], {1: "a", 2: "b"}).v) == ["a", "b", 9]
    assert list(stata(tmp_path, [1, 2], {1: "other", 2: "other"}).v) == ["other (1)", "other (2)"]


@pytest.mark.parametrize(
    ("labels", "event", "chosen"),
    [
        ({0: "Dead", 1: "Alive"}, None, 1),
        ({0: "Yes", 1: "No"}, None, 1),
        ({1: "Yes", 2: "No"}, None, 1),
        ({0: "Dead", 1: "Alive"}, "Dead", 0),
        ({1: "Yes", 2: "No"}, 2, 2),
    ],
)
def test_value_labels_keep_the_event(labels, event, chosen, tmp_path):
    codes = np.array([*labels, *labels])
    table = pickle.loads(pickle.dumps(stata(tmp_path, codes, labels))).assign(key=0)
    column = typed_columns(table.merge(pd.DataFrame({"key": [0]})), ["v"]).v
    y, pair = read_response(column, qc.Bernoulli(), event, None)
    assert list(y) == list(codes == chosen) and pair[1] == labels[chosen]


def test_value_labels_keep_their_numbers_as_counts(tmp_path):
    column = stata(tmp_path, [0, 24, 6], {0: "none", 6: "some", 24: "many"}).v
    assert list(column) == ["none", "many", "some"]
    assert list(read_response(column, qc.Poisson(), None, None)[0]) == [0, 24, 6]


def workbook(tmp_path, change=(b"", b""), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w") as changed,
    ):
        for name in plain.namelist():
            content = plain.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            changed.writestr(name, content.replace(*change))
    return tmp_path / "t.xlsx"


FORMULAS = [["x", "y"], [1, 2], [3, "=A3*2"]]


@pytest.mark.parametrize("stored", [b"<v/>", b"", b"<v>0</v>"])
def test_formulas_with_no_result(stored, tmp_path):
    path = workbook(tmp_path, (b"<v/>", stored), data=FORMULAS)
    for needs in ([], ["Y", "x"]):
        with pytest.raises(qc.InputError, match=r"'y'.*cell B3.*save it"):
            qc.read_table(path, needs=needs)
    with pytest.warns(qc.InputWarning, match="'y'.*left out"):
        assert qc.read_table(path, needs=["x"]).to_dict("list") == {"x": [1, 3]}


def test_formulas_with_results(tmp_path):
    assert list(qc.read_table(workbook(tmp_path, (b"<v/>", b"<v>6</v>"), a=FORMULAS)).y) == [2, 6]
    rows = [*FORMULAS, [4, "=A4*2"]]
    between = b'</c></row><row r="4"><c r="A4" t="n"><v>4</v></c><c r="B4">'
    old = b"><f>A3*2</f><v/>" + between + b"<f>A4*2</f><v/>"
    new = b' t="str"' + old.removesuffix(b"<v/>") + b"<v>8</v>"
    empty_text = qc.read_table(workbook(tmp_path, (old, new), a=rows))
    np.testing.assert_array_equal(empty_text.y, [2, np.nan, 8])


@pytest.mark.parametrize("decimal", [None, ","])
def test_numeric_cells_have_no_decimal_mark(decimal, tmp_path):
    rows = [["Title"], [], ["a", "b", "c", "n"], [1.234, "0,5", 1.234, 7], [2.125, "1,5", "2,5", 8]]
    table = qc.read_table(workbook(tmp_path, data=rows), decimal=decimal)
    expected = {"a": [1.234, 2.125], "b": [0.5, 1.5], "c": [1.234, 2.5], "n": [7, 8]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))


def test_numeric_cells_settle_no_text(tmp_path):
    path = workbook(tmp_path, data=[["a", "b"], [41.5, "1,234"], [-99, "2,500"]])
    with pytest.raises(qc.InputError, match="--decimal"):
        qc.read_table(path)
    np.testing.assert_array_equal(qc.read_table(path, decimal=",", missing="-99").a, [41.5, np.nan])


def test_commands_find_the_one_sheet(tmp_path, command):
    rng = np.random.default_rng(0)
    x, y, z = rng.normal(size=(3, 40)).round(3)
    rows = [["id", "x", "y", "z"], *zip(np.arange(40) // 2, x, y, z, strict=True)]
    path = workbook(tmp_path, notes=[["x", "meaning"], [1, "dose"]], data=rows)
    common = ["--covariance", "independent", "--json"]
    saved = ["--groups", "id", "--family", "gaussian", "--save", tmp_path / "fit.json"]
    for words in (
        ["fit", path, "y ~ x", *saved],
        ["multivariate", path, "y + z ~ .", "--families", "gaussian"],
    ):
        result = command(*words, *common)
        assert json.loads(result.stdout)["nobs"] == 40 and "sheet 'data'" in result.stderr
    assert "'notes', 'data' each have" in command("predict", saved[-1], path).stderr
    path = workbook(tmp_path, notes=[["a", "b"], [1, 2]], new=[["x", "w"], [2, 1]])
    line = command("predict", saved[-1], path).stdout.splitlines()[1]
    assert float(line.split(",")[2]) == pytest.approx(np.polyval(np.polyfit(x, y, 1), 2))


def test_long_ids_in_parquet_stay_apart(tmp_path):
    ids = [2**60, 2**60 + 1]
    parquet.write_table(pa.table({"ID": [*ids, None]}), tmp_path / "t.parquet")
    assert list(qc.read_table(tmp_path / "t.parquet").ID.dropna()) == ids
    assert list(qc.read_table(tmp_path / "t.parquet", text="id").ID.dropna()) == list(map(str, ids))


def test_text_columns_are_found_in_another_letter_case(tmp_path):
    (path := tmp_path / "t.csv").write_text("ID,n,N\n1.10,1,2\n1.1,3,4\n")
    table = qc.read_table(path, text=["id", "n"])
    assert table.to_dict("list") == {"ID": ["1.10", "1.1"], "n": ["1", "3"], "N": [2, 4]}
