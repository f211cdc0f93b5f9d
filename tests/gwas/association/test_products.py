"""The scan's kernel: sums over samples, for a tile of variants."""

import jax
import numpy as np
import pytest

from qcjax.gwas.association.variants import products as kernel
from tests.runtime.test_devices import assert_exports

SAMPLES = 700


@pytest.mark.parametrize("covariates", [0, 7, 20])
def test_the_sums_are_those_of_least_squares(covariates, x64):
    rng = np.random.default_rng(covariates)
    design = np.column_stack([np.ones(SAMPLES), rng.normal(size=(SAMPLES, covariates))])
    g = rng.binomial(2, 0.3 + 0.2 * np.tanh(design[:, -1]), (8, SAMPLES)).astype(np.int8)
    scores, weights = rng.normal(size=(3, SAMPLES)), rng.uniform(size=(6, SAMPLES))
    basis = np.linalg.qr(design)[0].T[1:]
    padded = np.pad(g, [(0, 0), (0, kernel.padded_width(SAMPLES) - SAMPLES)], constant_values=-1)

    sums = jax.jit(kernel.products)(padded, kernel.Columns.of(basis, scores, weights, np.float64))

    residuals = g - (design @ np.linalg.lstsq(design, g.T)[0]).T
    np.testing.assert_allclose(sums.squares[:, :6], residuals**2 @ weights.T, rtol=1e-10)
    centred = g - g.mean(axis=1, keepdims=True)
    np.testing.assert_allclose(sums.linear[:, covariates:][:, :3], centred @ scores.T, atol=1e-10)


def test_the_kernel_exports_for_cuda():
    columns = kernel.Columns.of(*np.ones((3, 2, SAMPLES)), np.float32)
    assert_exports(kernel.products, np.zeros((8, kernel.padded_width(SAMPLES)), np.int8), columns)
