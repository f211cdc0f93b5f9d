"""The same table in any ordinary dtype gives the same fit, predictions and marginal effects."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm

import qcjax as qc
from qcjax.design.grouping import group_rows, times
from qcjax.tables.column_types import typed_columns
from qcjax.tables.frames import as_frame

ROWS, FORMULA = 240, "y ~ x + age + site + flag"
KINDS = {
    "text": ["id", "site", "sick"],
    "whole": ["age", "n", "y", "number"],
    "real": ["x", "offset"],
    "truth": ["flag"],
    "date": ["day"],
}


def make_values():
    """Lists, with None in each. Lacking rows differ by column."""
    rng = np.random.default_rng(11)
    subject, visit = np.divmod(np.arange(ROWS), 4)
    x, n = rng.normal(size=ROWS).round(2), rng.integers(3, 9, ROWS)
    chance = 1 / (1 + np.exp(-0.5 * x - rng.normal(size=ROWS // 4)[subject]))
    columns = {
        "id": np.char.add("s", subject.astype(str)),
        "number": 2**60 + subject,
        "site": rng.choice(["5", "2", "1"], ROWS),
        "sick": np.where(rng.random(ROWS) < chance, "yes", "no"),
        "age": rng.integers(20, 80, ROWS),
        "n": n,
        "y": rng.binomial(n, chance),
        "x": x,
        "offset": rng.normal(0, 0.2, ROWS).round(2),
        "flag": rng.random(ROWS) < 0.5,
        "day": np.datetime64("2024-01-01") + 3 * visit + rng.integers(0, 3, ROWS),
    }
    values = {name: column.tolist() for name, column in columns.items()}
    for column, row in zip(values.values(), rng.permutation(ROWS), strict=False):
        column[row] = None
    return values


VALUES = make_values()


def objects(convert=lambda value: value, absent=None):
    return lambda v: pd.Series([absent if k is None else convert(k) for k in v], dtype=object)


def pandas(*dtypes):
    def convert(values):
        column = pd.Series(values, dtype=dtypes[0])
        return column.astype(dtypes[1]) if dtypes[1:] else column

    return convert


def arrow(kind):
    return lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values).cast(kind)))


DECIMALS, DICTIONARY = objects(lambda k: Decimal(str(k))), pa.dictionary(pa.int32(), pa.string())
PANDAS = {
    "text": [
        *map(pandas, ["str", "string[python]", "string[pyarrow]", "category"]),
        *map(arrow, [pa.string(), pa.large_string(), pa.binary(), DICTIONARY]),
        pandas("string", "category"),
        objects(absent=pd.NA),
        objects(str.encode),
    ],
    "whole": [
        *map(pandas, [float, "Int8", "UInt8", "UInt64", "Float32", "Sparse[float]"]),
        *map(arrow, [pa.int16(), pa.uint32(), pa.decimal128(22, 2)]),
        objects(absent=np.nan),
        DECIMALS,
    ],
    "real": [
        *map(pandas, [float, "Float64", "Sparse[float]"]),
        arrow(pa.float64()),
        objects(),
        DECIMALS,
    ],
    "truth": [pandas("boolean"), arrow(pa.bool_()), objects(), objects(np.bool_, np.nan)],
    "date": [
        *map(pandas, ["datetime64[s]", "datetime64[ns]", "category"]),
        *map(arrow, [pa.date32(), pa.date64(), pa.timestamp("ms", "UTC"), pa.string()]),
        objects(),
        objects(lambda day: day - datetime.date(2000, 1, 1)),
        lambda days: pd.Series(pd.PeriodIndex(days, freq="D")),
    ],
    "number": [pandas("Int64"), pandas("UInt64"), arrow(pa.int64()), objects(), DECIMALS],
}
POLARS = {
    "text": [pl.String, pl.Categorical, pl.Binary],
    "whole": [pl.Int8, pl.UInt64, pl.Int128, pl.Decimal(22, 2)],
    "real": [pl.Float64, pl.Decimal(10, 2)],
    "truth": [pl.Boolean],
    "date": [pl.Date, pl.Datetime("ns", "UTC")],
    "number": [pl.Int64, pl.UInt64, pl.Decimal(22, 0)],
}


def each_column(options, turn):
    """Over enough turns each column takes each of its types, beside a seeded mix of the others."""
    rng = np.random.default_rng(0)
    for kind, names in KINDS.items():
        for name in names:
            choices = options.get(name, options[kind])
            yield name, choices[(turn + rng.integers(99)) % len(choices)]


def tables():
    for turn in range(11):
        yield pd.DataFrame({name: make(VALUES[name]) for name, make in each_column(PANDAS, turn)})
    for turn in range(4):
        yield pl.DataFrame(VALUES).cast(dict(each_column(POLARS, turn)))
    yield pl.LazyFrame(VALUES).cast({"site": pl.Enum(["0", "1", "2", "5"])})
    yield pa.table(VALUES | {"site": pa.array(VALUES["site"]).dictionary_encode()})


PLAIN = pd.DataFrame(VALUES | {"number": pd.array(VALUES["number"], "Int64")})


def results(table, formula, groups, family, **options):
    fit = qc.fit(formula, table, groups, family, **options)
    effects = fit.marginal_effects()
    numbers = [fit.params, fit.predict(table), effects.estimate, effects.std_error]
    return fit, [fit.nobs, fit.n_groups, fit.loglik, *np.concatenate(numbers)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "groups", "family", "options"),
    [
        (FORMULA, "number", "binomial", {"trials": "n", "offset": "offset"}),
        ("sick ~ x + site", "id", "bernoulli", {"covariance": "ar1", "time": "day"}),
    ],
)
def test_any_dtype_gives_the_same_results(formula, groups, family, options):
    first, expected = results(PLAIN, formula, groups, family, **options)
    assert first.n_groups == ROWS // 4
    for table in tables():
        fit, found = results(table, formula, groups, family, **options)
        assert list(fit.params.index) == list(first.params.index)
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose(first.predict(table), fit.predict(PLAIN), rtol=1e-5)


def test_nullable_digit_codes_are_a_factor():
    table = PLAIN[["x", "site", "id"]].dropna()
    fit = qc.fit("x ~ site", table.convert_dtypes(), "id", covariance="independent")
    np.testing.assert_allclose(fit.coef, sm.OLS.from_formula("x ~ C(site)", table).fit().params)


def typed(values, ids=()):
    return typed_columns(
        as_frame(values if hasattr(values, "columns") else {"v": values}), ["v"], ids
    ).v


@pytest.mark.parametrize("ids", [[], ["v"]])
def test_no_codes_are_merged_by_rounding(ids):
    codes = [2**63 + 1, 2**63 + 2, None]
    polars = pl.DataFrame({"v": pl.Series(codes, dtype=pl.UInt64)})
    for values in (pandas("UInt64")(codes), objects()(codes), DECIMALS(codes), polars):
        assert group_rows(typed(values, ids).dropna(), None).sizes.tolist() == [1, 1]


def test_ids_that_were_merged_or_split_before():
    with pytest.warns(qc.InputWarning, match="rounding"):
        group_rows(typed(np.float32([2**24 + 1, 2**24]), ["v"]), None)
    with pytest.raises(qc.InputError, match="'7' both as text"):
        group_rows(typed(objects()([7, "7", 8]), ["v"]), None)


def test_mixed_objects():
    assert list(typed(objects()([1, "2.5", 3]))) == [1, 2.5, 3]
    assert list(typed(objects()([1, "1", "3+"]))) == ["1", "1", "3+"]
    with pytest.raises(qc.InputError, match=r"'v' holds '\[2\]' in row 2"):
        typed(objects()([1, [2]]))


def test_ordered_times_keep_unused_levels():
    levels, visits = ["start", "middle", "end"], ["end", "start"]
    ordered = pd.Categorical(visits, pd.Index(levels, dtype="string"), ordered=True)
    enum = pl.DataFrame({"v": pl.Series(visits, dtype=pl.Enum(levels))})
    for values in (ordered, pa.table({"v": ordered}), enum):
        assert list(times(typed(values))) == [2, 0]


def test_times_of_day_and_months():
    assert list(times(typed([datetime.time(6), datetime.time(18)]))) == [0.25, 0.75]
    assert list(np.diff(times(typed(pd.PeriodIndex(["2023-12", "2024-03"], freq="M"))))) == [3]
