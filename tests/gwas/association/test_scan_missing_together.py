"""Calls and traits that are missing together, where having a trait goes with another trait."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import qcjax as qc


@pytest.mark.filterwarnings("ignore::qcjax.InputWarning")
@pytest.mark.parametrize(
    ("people", "share", "uncalled"),
    [(2_000, 0.5, 1.0), (2_000, 0.08, 1.0), (2_000, 0.08, 0.9), (12_000, 0.4, 0.9)],
)
@pytest.mark.slow
def test_a_batch_that_lacks_a_trait_and_calls(people, share, uncalled):
    """The batch has higher y and z. Eight variants act on y alone, and w is not measured there."""
    rng = np.random.default_rng(0)
    batch, g = rng.random(people) < share, 1.0 * rng.binomial(2, 0.3, (people, 8))
    noise = rng.normal(size=(3, people))
    pheno = pd.DataFrame({"y": g.sum(axis=1) * 8 / people**0.5 + batch + noise[0]})
    pheno = pheno.assign(z=batch + noise[1], w=np.where(batch, np.nan, noise[2]))
    g[batch[:, None] & (rng.random(g.shape) < uncalled)] = np.nan
    traits = dict.fromkeys(pheno, "gaussian")
    found = qc.scan(g, pheno, traits, covariance="independent", refit="none").table
    for name in "yz":
        fits = [sm.OLS(pheno[name], sm.add_constant(own), missing="drop").fit() for own in g.T]
        right = -np.log10([fit.pvalues.iloc[1] for fit in fits])
        np.testing.assert_allclose(found[f"LOG10P_{name}"], right, rtol=0.2, atol=0.3)
