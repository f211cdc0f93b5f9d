"""Which genotypes go with which phenotypes. All of it happens before any fit."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import qcjax as qc
from qcjax.genotypes.opening import open_sources
from qcjax.gwas.cohort.assembly import Variables, assemble
from qcjax.gwas.cohort.phenotypes import Codes, parse_traits
from qcjax.gwas.execution.checkpoints import digest

SIZE = 12
# Each sample's one dosage equals its trait, so that any wrong match shows.
Y = np.arange(SIZE) / 8
IDS = [f"s{k}" for k in range(SIZE)]
ORDER = np.random.default_rng(0).permutation(SIZE)
PHENO, NAMED = pd.DataFrame({"IID": IDS, "y": Y}), pd.DataFrame({"v": Y}, IDS)


def matched(genotypes, pheno, covar=None, keep=None, traits="y:gaussian", coding=None):
    """The null model's rows with their dosages, and the log."""
    log, variables = [], Variables(parse_traits(traits), None, (), False, None, ())
    codes = Codes("missing", coding, log.append)
    cohort = assemble(pheno, covar, open_sources(genotypes), variables, keep, codes, {})
    cohort.readers[0].read(np.array([0]), out := np.empty((1, len(cohort.table))))
    return cohort.table.assign(v=out[0]), "\n".join(log)


def assert_matched(table, rows=slice(None)):
    assert list(table.y) == list(table.v) == list(Y[rows])


@pytest.mark.parametrize("ids", [range(SIZE), range(1, SIZE + 1), range(900, 780, -10), IDS])
def test_ids_of_a_genotype_table_wherever_they_are(ids):
    frame = pd.DataFrame({"IID": list(ids), "v": Y})
    pheno = frame.rename(columns={"v": "y"}).iloc[ORDER]
    layouts = [frame, pl.from_pandas(frame), frame.convert_dtypes(), frame.set_index("IID")]
    layouts += [frame.assign(FID=0).set_index(["FID", "IID"])]
    layouts += [frame.set_index("IID").rename_axis("eid")]
    layouts += [pd.DataFrame({"v": Y}, ids)] * (ids[0] != 0)
    for genotypes in layouts:
        for table in (pheno, pheno.set_index("IID")):
            found, log = matched(genotypes, table)
            assert_matched(found)
            assert "position" not in log


def test_row_numbers_match_by_position_and_the_log_says_so():
    plain = pd.DataFrame({"v": Y})
    for genotypes, pheno, rows in [
        (plain, PHENO, slice(None)),
        (plain, PHENO[["y"]], slice(None)),
        (plain, PHENO.assign(IID=range(1, SIZE + 1)), slice(None)),
        (plain[3:], PHENO[3:], slice(3, None)),
        (plain.to_numpy(), PHENO, slice(None)),
    ]:
        found, log = matched(genotypes, pheno)
        assert_matched(found, rows)
        assert "by position" in log


def test_labels_in_another_order_are_never_passed_over():
    plain, counted = pd.DataFrame({"v": Y}), pd.RangeIndex(1, SIZE + 1)
    by_label = PHENO[["y"]].set_axis(counted).iloc[ORDER]
    for given, words in [
        ((plain, PHENO.assign(IID=ORDER)), "rename_axis"),
        ((plain.set_axis(counted), by_label), "rename_axis"),
        ((plain.to_numpy(), by_label, by_label.add_prefix("x").sort_index()), "rename_axis"),
        ((plain.set_axis(counted).rename_axis("eid"), by_label), "no column IID"),
        ((plain.set_axis(counted), PHENO.assign(IID=counted.map("{:03}".format))), "zeros"),
        ((plain, PHENO.assign(IID=counted)[:-1]), "12 rows and no IDs"),
    ]:
        with pytest.raises(qc.InputError, match=words):
            matched(*given)
    with pytest.warns(qc.InputWarning, match="by position"):
        assert_matched(matched(plain, PHENO.set_axis(ORDER))[0])


@pytest.mark.parametrize(
    "text",
    [
        "#IID\tAGE\ns2\t3\ns5\t4\n",
        "\ufeff##note\r\n#FID IID SID\r\nf s2 x\r\nf s5 x\r\n",
        "To keep\nage iid\n3 s2\n4 s5\n",
        "IID FID\ns2 f\ns5 f",
        '"FID","IID"\n"f","s2"\n"f","s5"\n',
        "f s2 0 0 1 -9\nf s5 0 0 2 -9\n",
        "s2\nf s5\n\n",
        "ID_1 ID_2 missing\n0 0 0\nf s2 0\nf s5 0\n",
    ],
)
def test_layouts_of_keep(text, tmp_path):
    (path := tmp_path / "keep").write_bytes(text.encode())
    assert_matched(matched(NAMED, PHENO, keep=path)[0], [2, 5])


def test_keep_in_memory():
    pheno, genotypes = PHENO.assign(IID=range(SIZE)), NAMED.assign(IID=range(SIZE))
    for keep in (pheno.iloc[[2, 5]], np.array([2.0, 5.0]), np.array([[0, 2], [0, 5]]), {"2", 5}):
        assert_matched(matched(genotypes, pheno, keep=keep)[0], [2, 5])


def test_duplicates_matter_only_among_the_samples_used():
    covar = PHENO.rename(columns={"y": "x"})
    whole = {"genotypes": NAMED, "pheno": PHENO, "covar": covar}
    for name, table in whole.items():
        twice = whole | {name: pd.concat([table[:1], table])}
        assert_matched(matched(**twice, keep=IDS[1:])[0], slice(1, None))
        other = "pheno" if name == "genotypes" else "genotypes"
        assert_matched(matched(**twice | {other: whole[other][1:]})[0], slice(1, None))
        with pytest.raises(qc.InputError, match="duplicate IDs: 's0'"):
            matched(**twice)
    with pytest.raises(qc.InputError, match="covariates has duplicate IDs: 's0'"):
        matched(NAMED, PHENO, pd.concat([covar[:1].assign(x=np.nan), covar]))


@pytest.mark.parametrize(
    ("header", "row"),
    [("FID IID\ty\tz", "0 {}\t{}\t1"), ("IID\ty z", "{}\t{} 1"), ("IID\tY\tz", "{} {}\t 1")],
)
def test_tabs_mixed_with_spaces(header, row, tmp_path):
    (path := tmp_path / "pheno").write_text("\n".join([header, *map(row.format, IDS, Y)]))
    assert_matched(matched(NAMED, path)[0])


def test_coding_12_is_never_read_as_01():
    pheno = PHENO.assign(y=np.arange(SIZE) % 3)
    for column in (pheno.y, pheno.y.astype("category"), pheno.y.astype("str")):
        found, _ = matched(NAMED, pheno.assign(y=column), traits="y:bernoulli", coding="12")
        assert list(found.y) == [0, 1] * 4
    with pytest.raises(qc.InputError, match=r"no case: 8 controls \(1\), and 4 missing"):
        matched(NAMED, pheno.assign(y=pheno.y.clip(0, 1)), traits="y:bernoulli", coding="12")


def test_any_dtype_gives_the_same_cohort():
    def gap(values, row):
        return pd.Series(np.resize(values, SIZE)).mask(np.arange(SIZE) == row)

    ids = 10**17 + np.arange(SIZE)
    table = pd.DataFrame({"IID": ids, "y": gap(Y, 0), "b": gap([1, 2, 2, -9], 1)})
    table = table.assign(x=gap([0.5, 1.5, 4, -9, 2], 2), site=gap(["n", "s", "e"], 4))
    numbers = ["y", "b", "x"]
    decimals = table[numbers].map(Decimal, na_action="ignore")
    exact = pd.ArrowDtype(pa.decimal128(9, 3))

    def rows(given):
        pheno, covar = given[["IID", "y", "b"]], given[["IID", "x", "site"]]
        return matched(NAMED.set_axis(ids), pheno, covar, traits="y:gaussian,b:bernoulli")[0]

    wanted = rows(table)
    assert list(wanted.v) == list(Y[[0, 1, 5, 6, 7, 9, 10, 11]])
    for given in [
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype(object),
        table.astype(dict.fromkeys(["IID", "y", "b", "site"], "category")),
        table.assign(**decimals),
        table.assign(**decimals.astype(exact)),
        pl.from_pandas(table),
        pl.from_pandas(table).cast({"x": pl.Decimal(9, 3), "site": pl.Categorical, "b": pl.Int8}),
    ]:
        found = rows(given)
        assert digest(found) == digest(wanted)
        assert list(map(str, found.dtypes)) == list(map(str, wanted.dtypes))
