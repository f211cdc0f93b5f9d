"""Sampling beside NumPy, the NumPyro adapter beside a Poisson likelihood, and a fit's model."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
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


def model_beside_arrays(name, fit, repeats):
    """The value and gradient of `fit.model.log_prob`, beside `group_log_prob` on its arrays."""
    model, batch = fit.model, fit.pad()
    extra = {} if model.random is None else {"nodes": model.nodes}

    def by_arrays(model, batch):
        parts = model.family, model.covariance, batch.x @ model.coef, batch.y, batch.mask
        return qc.group_log_prob(*parts, time=batch.time, random=model.random, z=batch.z, **extra)

    def gradient(log_prob):
        run = jax.jit(jax.value_and_grad(lambda model, batch: log_prob(model, batch).sum()))
        return lambda: jax.block_until_ready(run(model, batch))

    works = {"model": gradient(type(model).log_prob), "arrays": gradient(by_arrays)}
    t = c.race(works, repeats, 0)[1]
    label = f"fit.model / group_log_prob, {name}, {batch.y.dtype}"
    return c.at_most(label, t["model"] / t["arrays"], 1.2)


def training_compilations(fit):
    """How often a training step is compiled for each width, in minibatches of a ragged table."""
    table = c.simulation_ii(np.random.default_rng(0).integers(2, 17, 500))
    model, parts, optimizer, traces = fit.model, fit.pad(table).by_width(), optax.adam(0.01), []

    @jax.jit
    def step(model, state, batch):
        traces.append(batch.y.shape)
        gradient = jax.grad(lambda model: -model.log_prob(batch).mean())(model)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates).projected(), state

    state, rng = optimizer.init(model), np.random.default_rng(0)
    for part in 20 * parts:
        model, state = step(model, state, part[rng.choice(len(part), 32)])
    return c.at_most("compilations for each width", len(traces) / len(parts), 1)


def models(fit, table, repeats, device):
    mixed = qc.fit(f"{fit.formula} + (1 | id)", table, family="poisson", device=device)
    targets = [training_compilations(fit)]
    for double in (False, True):
        with jax.enable_x64(double):
            targets.append(model_beside_arrays("Gamma", fit, 5 * repeats))
            targets.append(model_beside_arrays("(1 | id)", mixed, repeats))
    return targets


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
    with jax.default_device(jax.devices(args.device)[0]):
        targets += models(fit, table, repeats, args.device)
    mean, rng = fit.predict().to_numpy(), np.random.default_rng(0)
    t = c.race({"simulate": fit.simulate, "NumPy": lambda: rng.poisson(mean)}, repeats, 0)[1]
    c.print_targets([*targets, c.at_most("fit.simulate / NumPy", t["simulate"] / t["NumPy"], 30)])
