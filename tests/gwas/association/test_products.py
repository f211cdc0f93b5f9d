"""The scan's kernels: sums over people, small linear algebra, and the sizes of a GPU."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from second_device import second_device

import qcjax as qc
from qcjax import matrices
from qcjax.genotypes.on_device import Genotypes, flagged, packed, padded_width, running_counts
from qcjax.gwas.association.missing_calls import patterns
from qcjax.gwas.association.tiling import Tiling
from qcjax.gwas.association.variants.products import Columns, products
from qcjax.runtime.compiled import fetch
from tests.runtime.test_devices import assert_exports

SAMPLES = 1_300


# With two of the three tiles at once, the second step overlaps the first.
@pytest.mark.parametrize(
    ("covariates", "at_once", "hard"), [(0, 1, True), (7, 2, True), (20, 3, False)]
)
def test_the_sums_are_those_of_least_squares(covariates, at_once, hard):
    rng = np.random.default_rng(covariates)
    design = np.column_stack([np.ones(SAMPLES), rng.normal(size=(SAMPLES, covariates))])
    g = rng.binomial(2, 0.3 + 0.2 * np.tanh(design[:, -1]), (8, SAMPLES)).astype(np.int8)
    scores, weights = rng.normal(size=(3, SAMPLES)), rng.uniform(size=(6, SAMPLES))
    weights[2] = 0
    basis = np.linalg.qr(design)[0].T[1:]
    padded = np.pad(g, [(0, 0), (0, padded_width(SAMPLES) - SAMPLES)], constant_values=-1)
    genotypes = Genotypes(packed(padded) if hard else padded.astype(np.float32))
    columns = Columns.of(basis, np.vstack([basis, scores]), weights, np.float64)
    inverse = np.tile(np.eye(covariates + 1), (8, 1, 1))

    tiling = Tiling(8, at_once, 0, True)
    sums = fetch(products, genotypes, columns, g.mean(axis=1), inverse, np.ones(8, bool), tiling)

    residuals = g - (design @ np.linalg.lstsq(design, g.T)[0]).T
    np.testing.assert_allclose(sums.squares, residuals**2 @ weights.T, rtol=1e-10)
    centred = g - g.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(sums.linear[:, covariates:], centred @ scores.T, atol=1e-10)


def test_the_kernel_exports_for_cuda(x64):
    columns = Columns.of(*np.ones((3, 2, SAMPLES)), np.float32)
    genotypes = Genotypes(packed(np.zeros((8, padded_width(SAMPLES)), np.int8)))
    others = np.zeros(8), np.zeros((8, 3, 3)), np.ones(8, bool), Tiling(8, 3, 0, True)
    assert_exports(products, genotypes, columns, *others)


def test_flagged_people_are_listed_in_order():
    """There are enough people for the search to descend through three levels."""
    members = np.random.default_rng(0).random(padded_width(70_000)) < 0.02
    members[[0, -1]], members[5_000:5_100], members[9_000:30_000] = True, True, False
    ranks = np.arange(members.sum() + 3, dtype=np.int32)
    found = fetch(lambda f, r: flagged(f, running_counts(f), r), packed(members), ranks)
    np.testing.assert_array_equal(found[:-3], np.flatnonzero(members))
    assert found.max() < members.size


def test_flagged_people_are_found_in_their_own_sets():
    members = np.random.default_rng(0).random((3, padded_width(1_100))) < [[0.01], [1], [0.3]]
    sets, people = np.nonzero(members)
    ranks = np.cumsum(members, axis=1)[sets, people] - 1
    found = fetch(lambda f, *at: flagged(f, running_counts(f), *at), packed(members), ranks, sets)
    np.testing.assert_array_equal(found, people)


def test_only_neighbours_with_equal_patterns_are_joined(monkeypatch):
    calls = np.full((256, padded_width(SAMPLES)), -1, np.int8)
    calls[:, :SAMPLES] = np.random.default_rng(0).integers(3, size=(256, SAMPLES))
    calls[[3, 9, 200], 15], calls[20, 1_299] = -1, -1
    missing = (calls[:, :SAMPLES] < 0).sum(axis=1)
    everyone = packed(np.arange(calls.shape[1]) < SAMPLES)

    def first():
        return patterns.Patterns.of(Genotypes(packed(calls)), missing, everyone, SAMPLES).first

    assert first()[[3, 9, 20, 200, 5, 201]].tolist() == [3, 3, 20, 200, 0, 128]
    # Even if all hashes collide, no variant gets another's pattern.
    calls[0, 15], missing[0] = -1, 1
    monkeypatch.setattr(patterns, "to_host", lambda x: (np.zeros(256, "u4"), np.asarray(x[1])))
    np.testing.assert_array_equal(calls[first()] < 0, calls < 0)


@pytest.mark.parametrize("size", [2, 7])
def test_small_matrices_agree_with_lapack(size):
    roots = np.random.default_rng(0).normal(size=(312, size, size + 2))
    a = roots @ roots.mT
    a[0], a[1] = np.eye(size), 0.5 + 0.5 * np.eye(size)
    inverse, unrolled, (values, vectors) = fetch(
        lambda a: (matrices.inverse(a), matrices.inverse(a, unroll=True), matrices.eigh(a)), a
    )
    np.testing.assert_allclose(unrolled, np.linalg.inv(a), atol=1e-10)
    np.testing.assert_allclose(inverse, np.linalg.inv(a), atol=1e-10)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(a), atol=1e-10)
    np.testing.assert_allclose(a @ vectors, vectors * values[:, None], atol=1e-10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qcjax.InputWarning")
def test_the_sizes_of_a_gpu_give_the_results_of_a_cpu():
    """The cohort is large enough to share nulls, and its calls are missing in every known way."""
    rng, people, count = np.random.default_rng(1), 10_300, 300
    x, shared, one, other = rng.normal(size=(4, people))
    table = pd.DataFrame({"x": x, "y": x + shared + one, "case": 1 * (shared + other > 1.5)})
    table.loc[rng.random(people) < 0.7, "y"] = np.nan
    frequencies = np.exp(rng.uniform(np.log(3 / people), np.log(0.5), count))
    g = rng.binomial(2, frequencies, (people, count)).astype(float)
    g[rng.random(g.shape) < 0.01 * (np.arange(count) % 3)] = np.nan
    other_array = rng.random(people) < special.expit(shared - 1)
    g[other_array, 20::23] = np.nan
    g[:, 120:136][rng.random((people, 16)) < 0.4 * (1 - table.case.to_numpy()[:, None])] = np.nan
    g[table.case == 1, 7], g[rng.random(people) < 0.7, 8], g[:, 9] = np.nan, np.nan, np.nan

    def scan(**where):
        how = {"covariates": ["x"], "refit": "none", "max_missing": 0.8, "precision": "float64"}
        return qc.scan(g, table, "y:gaussian,case:bernoulli", **how, **where).table

    expected = scan()
    # These sizes give batches of 384 variants, and products in two steps that overlap.
    with second_device(tile_cells=384 * 256 * 11, launch_bytes=150 * 2**20) as device:
        found = scan(device=device)
    assert (expected.LOG10P > 1.7).any() and (expected.NOTE == "FEW_CARRIERS_WITH_TRAIT").any()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-7)
