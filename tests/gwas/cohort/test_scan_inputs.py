"""Genotype formats, phenotype layouts and codes."""

import os

import bgen
import numpy as np
import pandas as pd
import pgenlib
import pytest
from cohorts import COUNT, N, assert_same_results

import qcjax as qc


def write_pgen(cohort, name, g, multiallelic=None):
    variants, path = cohort.variants.assign(REF="C", ALT="T"), cohort.folder / f"{name}.pgen"
    dosages = bool(np.nanmax(g % 1))
    with pgenlib.PgenWriter(
        os.fsencode(path), N, COUNT, False, 3 if multiallelic else 2, dosage_present=dosages
    ) as writer:
        for k, column in enumerate(np.nan_to_num(g, nan=-9).T):
            if k == multiallelic:
                variants.loc[k, "ALT"] = "T,G"
                writer.append_alleles(np.resize(np.int32([0, 1, 2, 2, 0, 0]), 2 * N), allele_ct=3)
            elif dosages:
                writer.append_dosages(np.float32(column))
            else:
                writer.append_biallelic(np.int8(column))
    path.with_suffix(".pvar").write_text(
        "##fileformat=PVARv1.0\n#" + variants.to_csv(sep="\t", index=False)
    )
    path.with_suffix(".psam").write_text(
        "#IID\tSEX\n" + "".join(f"{name}\tNA\n" for name in cohort.ids)
    )
    return path


def write_bgen(cohort, name, g, embedded=True, haploid=None, multiallelic=None, compression="zlib"):
    path = cohort.folder / f"{name}.bgen"
    with bgen.BgenWriter(
        path, N, cohort.ids if embedded else [f"anon{k}" for k in range(N)], compression
    ) as writer:
        for k, (chrom, pos, rsid) in enumerate(cohort.variants.to_numpy()):
            probabilities, ploidy, alleles = (
                np.maximum(1 - np.abs(g[:, k, None] - np.arange(3)), 0),
                np.full(N, 2, np.uint8),
                ["C", "T"],
            )
            if chrom == "X" and haploid is not None:
                probabilities[haploid], ploidy[haploid] = (
                    probabilities[haploid][:, [0, 2, 1]] * [1, 1, np.nan],
                    1,
                )
            if k == multiallelic:
                probabilities, alleles = np.eye(6)[np.arange(N) % 6], ["C", "T", "G"]
            writer.add_variant(rsid, rsid, chrom, pos, alleles, probabilities, ploidy, bit_depth=16)
    if not embedded:
        path.with_suffix(".sample").write_text(
            "ID_1 ID_2 missing\n0 0 0\n" + "".join(f"0 {name} 0\n" for name in cohort.ids)
        )
        os.remove(f"{path}.bgi")
    return path


def test_three_formats_agree(cohort, scanned):
    files = [
        write_pgen(cohort, "hard", cohort.g),
        write_bgen(cohort, "v12", cohort.g),
        write_bgen(cohort, "v13", cohort.g, False, compression="zstd"),
    ]
    for path in files:
        assert_same_results(cohort.scan(path).table, scanned.table)


@pytest.mark.slow
def test_dosages_on_a_subset_of_samples(cohort):
    g = np.clip(cohort.g + np.random.default_rng(0).normal(0, 0.2, cohort.g.shape), 0, 2)
    keep = cohort.ids[::-1][50:]
    wanted = cohort.scan(pd.DataFrame(g, cohort.ids).loc[keep], refit="none").table.iloc[:, 5:]
    for path in (write_pgen(cohort, "soft", g), write_bgen(cohort, "soft", g)):
        assert_same_results(
            cohort.scan(path, keep=keep, refit="none").table.iloc[:, 5:], wanted, atol=2e-3
        )


@pytest.mark.slow
def test_haploid_males_and_multiallelic_variants(cohort):
    g, males = cohort.g.copy(), np.arange(N) % 2 == 0
    g[males, 200:] = 2 * (g[males, 200:] > 0)
    wanted = cohort.scan(g).table.drop(3).iloc[:, 5:]
    # Only the BGEN tells who is male, and so has one allele on X.
    copies = np.where(males[:, None] & (np.arange(g.shape[1]) >= 200), 1, 2) * (g >= 0)
    among = {"EAF": slice(None), "EAF_CASES_b": cohort.table.b == 1}
    among["EAF_CONTROLS_b"] = cohort.table.b == 0
    eafs = {
        name: np.delete(np.nansum((g * copies / 2)[own], axis=0) / copies[own].sum(axis=0), 3)
        for name, own in among.items()
    }
    # In both files X is tested with sex as a covariate, since the calls show who has one X.
    by_sex = cohort.scan(g, covar=cohort.table[["IID", "x"]].assign(male=1.0 * males)).table
    wanted = pd.concat([wanted.loc[:199], by_sex.iloc[200:, 5:]])
    for path, expected in (
        (write_pgen(cohort, "x", g, multiallelic=3), wanted),
        (write_bgen(cohort, "x", g, haploid=males, multiallelic=3), wanted.assign(**eafs)),
    ):
        found = cohort.scan(path).table
        assert found.NOTE[3] == "MULTIALLELIC" and np.isnan(found.LOG10P[3])
        assert_same_results(found.drop(3).iloc[:, 5:], expected)


def test_several_files_and_selections(cohort, scanned, tmp_path):
    order = np.random.default_rng(0).permutation(N)
    files = [
        cohort.write_bed("one", columns=slice(100)),
        cohort.write_bed("two", order, slice(100, None)),
    ]
    assert_same_results(cohort.scan(files).table, scanned.table)
    (tmp_path / "ids").write_text("rs250\nrs3\nunknown\n")
    for how, rows in [
        ({"chromosomes": "chr1,23"}, np.r_[:100, 200:300]),
        ({"region": "2:20,200,000-21000000"}, np.r_[100:105]),
        ({"extract": tmp_path / "ids"}, [3, 250]),
    ]:
        assert_same_results(cohort.scan(files, **how).table, scanned.table.loc[rows])


@pytest.mark.parametrize(("first", "sep"), [("#FID", "\t"), ("FID", " "), (None, " ")])
def test_layouts_are_matched_by_id(cohort, scanned, first, sep):
    table = cohort.table.sample(frac=1, random_state=0).assign(b=lambda t: (t.b + 1).astype(int))
    table = pd.concat([table, table[:2].assign(IID=["7", "stranger"])])
    ids = ["IID"] if first is None else [first, "IID"]
    pheno = cohort.write("layout", table.assign(**{ids[0]: table.IID})[[*ids, "a", "b", "c"]], sep)
    found = cohort.scan(pheno=pheno)
    assert_same_results(found.table, scanned.table)
    assert "2 not in the genotypes" in repr(found) and "b: read as 1/2" in repr(found)


@pytest.mark.slow
def test_categorical_covariates_and_dropped_samples(cohort):
    site = np.resize(["north", "south", "east"], N)
    covar = cohort.table[["IID", "x"]].assign(site=np.where(np.arange(N) < 5, "NONE", site))[:-10]
    found = cohort.scan(covar=cohort.write("sites", covar), refit="none")
    assert "10 not in" in repr(found) and "5 lacking a covariate" in repr(found)
    numbered = covar.assign(site=np.resize([5, 9, 1], N - 10))[5:]
    assert_same_results(
        cohort.scan(covar=numbered, categorical=["site"], refit="none").table, found.table
    )


@pytest.mark.slow
def test_codes_for_missing(cohort):
    holes = np.arange(N) < 30
    table = cohort.table.assign(a=cohort.table.a.mask(holes), b=cohort.table.b.mask(holes[::-1]))
    wanted = cohort.scan(pheno=table, refit="none").table
    for coded, flags in [
        (table.fillna(-9), {}),
        (table.assign(a=table.a.fillna(-9), b=table.b.add(1).fillna(0)), {"binary_coding": "12"}),
    ]:
        assert_same_results(
            cohort.scan(pheno=coded, minus_nine="missing", refit="none", **flags).table, wanted
        )


def changed(column, value):
    def change(cohort):
        table = cohort.table.astype({column: object if isinstance(value, str) else float})
        table.loc[4, column] = value
        return {"pheno": table[["IID", "a", "b", "c"]], "covar": table[["IID", "x"]]}

    return change


def truncated(path):
    path.write_bytes(path.read_bytes()[:-40])
    return {"genotypes": path}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (changed("a", -9), "'a' is -9 in 1 rows.*--minus-nine"),
        (changed("x", -9), "'x' is -9.*--minus-nine"),
        (changed("b", 2), "'0', '1', '2'.*--binary-coding 12"),
        (changed("b", 3), "'b' is 3 in row 5.*1/2"),
        (changed("c", 0.5), "'c' is 0.5 in row 5"),
        (changed("x", "refused"), "'refused' in row 5.*--categorical x"),
        (changed("IID", "00000"), "duplicate IDs: '00000'"),
        (
            lambda c: {"pheno": c.table.assign(IID=c.table.index)},
            "No sample is in both.*leading zeros",
        ),
        (lambda c: {"pheno": c.table.rename(columns={"IID": "tube"})}, "no column IID.*'tube'"),
        (
            lambda c: {
                "pheno": c.table.assign(c=2 * c.table.a),
                "traits": "a:gaussian,c:gaussian",
                "covariance": "independent",
            },
            "repeat one another",
        ),
        (lambda c: {"traits": "aa:gaussian"}, "Did you mean 'a'"),
        (lambda c: {"traits": "a"}, "bmi:gaussian"),
        (lambda c: {"chromosomes": "9"}, "No variant is left"),
        (lambda c: {"genotypes": c.g + 1}, "hold 3.0"),
        (lambda c: {"genotypes": c.g.T}, "300 rows"),
        (lambda c: truncated(c.write_bed("cut")), "truncated"),
        (lambda c: truncated(write_pgen(c, "cut", c.g)), "truncated"),
        (lambda c: truncated(write_bgen(c, "cut", c.g)), "truncated"),
    ],
)
def test_bad_input(cohort, change, words):
    with pytest.raises(qc.InputError, match=words):
        cohort.scan(**change(cohort))


def test_a_binomial_trait_takes_its_trials_from_the_text():
    rng = np.random.default_rng(0)
    genotypes, table = rng.binomial(2, 0.3, (400, 5)), {"y": rng.binomial(10, 0.4, 400)}
    written = qc.scan(genotypes, table, "y:binomial:10", refit="none")
    given = qc.scan(genotypes, table, {"y": qc.Binomial(10)}, refit="none")
    assert written.table.CHISQ.notna().all()
    assert_same_results(written.table, given.table)
