"""Tables drawn from the quasi-copula itself, in batches of one shape so that little compiles."""

import jax
import numpy as np

import qcjax as qc
from benchmarks.shared import common as c

#: With the paper's nuisance parameters.
FAMILIES = {
    "poisson": qc.Poisson(),
    "negative_binomial": qc.NegativeBinomial(10.0),
    "bernoulli": qc.Bernoulli(),
    "gaussian": qc.Gaussian(0.1),
}
_BATCH = 5_000


def with_responses(rng, designs, family, covariance, size):
    """Each (table, beta, eta) of groups of `size`, as the table with a column y."""
    eta = np.concatenate([eta for _, _, eta in designs]).reshape(-1, size)
    padded = np.resize(eta, (-(-len(eta) // _BATCH), _BATCH, size))
    with jax.enable_x64(True):
        y = [
            qc.group_sample(jax.random.key(rng.integers(2**31)), FAMILIES[family], covariance, part)
            for part in padded
        ]
    parts = np.split(
        np.concatenate(y)[: len(eta)].ravel(),
        np.cumsum([len(design[0]) for design in designs])[:-1],
    )
    return [design[0].assign(y=part) for design, part in zip(designs, parts, strict=True)]


def with_random_intercepts(rng, designs, family, variance):
    """The same under a GLMM."""
    return [
        table.assign(
            y=c.draw(
                rng, family, eta + rng.normal(0, np.sqrt(variance), table.id.max() + 1)[table.id]
            )
        )
        for table, _, eta in designs
    ]
