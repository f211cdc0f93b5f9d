"""Sampling beside NumPy, and the NumPyro adapter beside an independent Poisson likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

import qcjax as qc
from benchmarks.shared import common as c
from qcjax.interop.numpyro import QuasiCopula


def measure(groups, repeats):
    rng = np.random.default_rng(0)
    table, beta, eta = c.covariates(rng, np.full(groups, 25), 3)
    x = jnp.asarray(table.assign(id=1.0).to_numpy().reshape(groups, 25, 3))
    eta, mean, key = jnp.asarray(eta.reshape(groups, 25)), np.exp(eta), jax.random.key(0)
    draw = jax.jit(
        lambda key, eta: qc.group_sample(key, qc.Poisson(), qc.RandomIntercept(0.1), eta)
    )
    y, point = draw(key, eta), (jnp.asarray(beta), jnp.asarray(0.1))

    def gradient(make):
        run = jax.jit(jax.value_and_grad(lambda p, x, y: make(x @ p[0], p[1]).log_prob(y).sum()))
        return lambda: jax.block_until_ready(run(point, x, y))

    works = {
        "group_sample": lambda: draw(key, eta).block_until_ready(),
        "NumPy": lambda: rng.poisson(mean),
        "adapter": gradient(
            lambda eta, theta: QuasiCopula(qc.Poisson(), qc.RandomIntercept(theta), eta)
        ),
        "independent": gradient(lambda eta, _: distributions.Poisson(jnp.exp(eta))),
    }
    t = c.race(works, repeats, 0)[1]
    c.print_table([y.dtype, "ms"], [[name, f"{1e3 * value:.3g}"] for name, value in t.items()])
    return [
        c.at_most(f"group_sample / NumPy, {y.dtype}", t["group_sample"] / t["NumPy"], 30),
        c.at_most(f"adapter / independent, {y.dtype}", t["adapter"] / t["independent"], 2),
    ]


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine("numpyro")
    (groups, repeats), targets = (200, 1) if args.quick else (10_000, 21), []
    with jax.default_device(jax.devices(args.device)[0]):
        for double in (False, True):
            with jax.enable_x64(double):
                targets += measure(groups, repeats)
    table = c.simulation_ii(np.full(groups, 25))
    fit = qc.fit(c.formula(3), table, "id", "poisson", device=args.device)
    mean, rng = fit.predict().to_numpy(), np.random.default_rng(0)
    t = c.race({"simulate": fit.simulate, "NumPy": lambda: rng.poisson(mean)}, repeats, 0)[1]
    c.print_targets([*targets, c.at_most("fit.simulate / NumPy", t["simulate"] / t["NumPy"], 30)])
