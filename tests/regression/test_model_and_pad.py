"""`qc.pad`, `fit.pad` and `fit.model`.

A fit computes its loglikelihood in other coordinates and by other kernels, so `fit.loglik` and
`fit.params` are independent checks on the model. The arrays are checked against pandas.
"""

import dataclasses
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats
from simulated import TRAITS, long_table, mixed_fit, poisson_fit, trait_fit, trait_table

import qcjax as qc

SAVED = Path(__file__).parents[1] / "saved"
KEY = jax.random.key(0)


def total(model, batch):
    return model.log_prob(batch).sum()


value_and_gradient = jax.jit(jax.value_and_grad(total))


def finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def quietly(fit, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fit(*args, **options)


# The arrays


def test_padded_arrays_hold_the_table(x64):
    table = long_table().sample(frac=1, random_state=0).assign(n=40, w=lambda t: 1 + t.id % 3)
    table = table.set_axis([f"row {k}" for k in range(len(table))])
    table.loc["row 3", "x"] = np.nan
    options = {"time": "t", "offset": "z", "trials": "n", "weights": "w", "zero": "~ t"}
    batch = qc.pad("y ~ x + arm + (t | id)", table, family="binomial", **options)
    kept = table.dropna()
    assert batch.terms == ("Intercept", "x", "arm[T.b]", "arm[T.c]")
    assert batch.effects == ("Intercept", "t") and len(batch) == 150 and finite(batch)
    np.testing.assert_array_equal(batch.mask.sum(axis=1), kept.groupby("id").size())
    np.testing.assert_array_equal(batch.y[batch.mask], kept.sort_values(["id", "t"]).y)
    np.testing.assert_array_equal(batch.weights, 1 + np.arange(150) % 3)
    pairs = [
        (batch.x[..., 1], kept.x),
        (batch.x[..., 3], kept.arm == "c"),
        (batch.time, kept.t),
        (batch.elapsed, kept.t - kept.groupby("id").t.transform("min")),
        (batch.offset, kept.z),
        (batch.trials, kept.n),
        (batch.z[..., 1], kept.t),
        (batch.seconds[0][..., 1], kept.t),
    ]
    for values, column in pairs:
        wanted = column.astype(float).reindex(table.index).rename(None)
        pd.testing.assert_series_equal(batch.to_rows(values, table), wanted, check_exact=True)


def test_groups_can_be_chosen_and_split():
    table = long_table(sizes=(1, 11))
    own = qc.VarianceComponents({"own": lambda rows: np.outer(rows.z, rows.z)})
    batch = qc.pad("y ~ x", table, "id", "poisson", covariance=own)
    y = np.asarray(batch.y)
    assert batch.y.dtype == np.float32
    for index in ([5, 2], slice(3, 5), np.arange(150) < 2, jnp.array([5, -1]), 7):
        np.testing.assert_array_equal(batch[index].y, y[index])
    np.testing.assert_array_equal(jax.jit(lambda i: batch[i].y)(np.array([5, 2])), y[[5, 2]])
    with pytest.raises(IndexError):
        batch[[150]]
    parts = batch.by_width()
    assert [part.y.shape[1] for part in parts] == [1, 2, 4, 8, 11]
    assert all(part.columns["own"].shape[1:] == 2 * part.y.shape[1:] for part in parts)
    diagonals = (np.diagonal(part.columns["own"], axis1=1, axis2=2) for part in parts)
    back = pd.concat([p.to_rows(d, table).dropna() for p, d in zip(parts, diagonals, strict=True)])
    np.testing.assert_allclose(back.sort_index(), table.z**2, rtol=1e-6)


def test_new_rows_are_read_with_the_fits_terms(x64):
    table = long_table()
    fit, some = qc.fit("y ~ scale(x) + z", table, "id", "poisson"), table[table.id > 140]
    batch = fit.pad(some.drop(columns="y"))
    assert batch.y is None
    eta = batch.to_rows(fit.model.predictor(batch), some)
    np.testing.assert_allclose(eta, fit.predict(some, "linear"), rtol=1e-12)
    with pytest.raises(qc.InputError, match="no responses"):
        fit.model.log_prob(batch)
    with pytest.raises(qc.InputError, match="codes its 'terms' differently"):
        fit.model.log_prob(qc.pad(fit.formula, some, "id", "poisson"))
    assert eqx.tree_equal(qc.pad(fit.formula, table, "id", "poisson"), fit.pad())


def test_bad_arguments():
    table, fit = long_table(), poisson_fit()
    batch = fit.pad()
    with pytest.warns(qc.InputWarning, match="solver='block' has no effect"):
        qc.pad("y ~ x", table, "id", solver="block")
    with pytest.warns(qc.InputWarning, match="aliased"):
        assert qc.pad("y ~ x + I(2 * x)", table, "id").terms == ("Intercept", "x")
    cases = {
        "has 6 rows": lambda: fit.pad(width=5),
        "weights": lambda: qc.pad("y ~ x", table, "id", weight="z"),
        "outside the support": lambda: qc.pad("x ~ z", table, "id", "poisson"),
        "each row is a group": lambda: qc.pad("y + z ~ x", table, "id"),
        "eta has shape": lambda: fit.model.log_prob(batch, eta=np.zeros((150, 1))),
        "Give fit.pad": lambda: fit.model.log_prob(table),
        "table that was padded": lambda: batch.to_rows(batch.y, table.head()),
        "holds no rows": lambda: qc.load(SAVED / "mixed-2.json").pad(),
    }
    for message, call in cases.items():
        with pytest.raises(qc.InputError, match=message):
            call()


# The model


def test_the_model_is_the_fit(x64):
    fit = poisson_fit()
    model, batch = fit.model, fit.pad(long_table())
    value, gradient = value_and_gradient(model, batch)
    assert value == pytest.approx(fit.loglik, rel=1e-12)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(model)), fit.params, rtol=1e-12)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(gradient)), 0, atol=1e-3)
    # With Gamma at 0 and the caller's eta, it is a plain Poisson likelihood.
    independent = eqx.tree_at(lambda m: m.covariance.theta, model, jnp.zeros(()))
    eta = np.where(batch.mask, batch.x[..., 1], np.nan)
    wanted = np.nansum(stats.poisson.logpmf(batch.y, np.exp(eta)), axis=1)
    np.testing.assert_allclose(independent.log_prob(batch, eta=eta), wanted, rtol=1e-12)


def test_missing_traits_are_integrated_out(x64):
    fit, table = trait_fit()
    batch = qc.pad(fit.formula, table, families=TRAITS)
    np.testing.assert_array_equal(batch.mask, table[["a", "b", "c"]].notna())
    np.testing.assert_allclose(fit.model.coef, fit.coef, rtol=1e-12)
    assert total(fit.model, batch) == pytest.approx(fit.loglik, rel=1e-12)
    np.testing.assert_allclose(
        batch.to_rows(fit.model.predictor(batch), table), fit.predict(kind="linear"), atol=1e-12
    )


def test_training_compiles_once_for_each_width(compilations):
    fit, optimizer = poisson_fit(), optax.adam(0.02)
    model = eqx.tree_at(lambda m: m.coef, fit.model, jnp.zeros(3))

    @jax.jit
    def step(model, state, batch):
        gradient = jax.grad(lambda model: -total(model, batch))(model)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates).projected(), state

    state, rng = optimizer.init(model), np.random.default_rng(0)
    parts = [part for seed in (0, 1) for part in fit.pad(long_table(seed=seed)).by_width()[1:]]
    for part in 30 * parts:
        model, state = step(model, state, part[rng.choice(len(part), 32)])
    assert sum("step" in name for name in compilations) == 2
    np.testing.assert_allclose(model.predictor(parts[0]), fit.model.predictor(parts[0]), atol=0.2)


def test_a_step_out_of_range_counts_as_the_boundary(x64):
    model, batch = poisson_fit().model, poisson_fit().pad()
    outside, edge = (
        eqx.tree_at(lambda m: m.covariance.theta, model, jnp.asarray(np.float64(theta)))
        for theta in (-0.5, 0)
    )
    found = value_and_gradient(outside, batch)
    assert eqx.tree_equal(found, value_and_gradient(edge, batch)) and found[1].covariance.theta > 0
    assert outside.projected().covariance.theta == 0
    sigma = lambda model: model.family.members[0].sigma  # noqa: E731
    assert sigma(eqx.tree_at(sigma, trait_fit()[0].model, jnp.asarray(-0.5)).projected()) == 0.5


@pytest.mark.slow
def test_maps_and_precisions(x64):
    model, batch = poisson_fit().model, poisson_fit().pad()
    wanted, eta = model.log_prob(batch), model.predictor(batch)
    np.testing.assert_allclose(jax.vmap(model.log_prob)(batch), wanted, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(model.log_prob)(batch[3]), wanted[3], rtol=1e-12)
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), model)
    np.testing.assert_allclose(jax.vmap(total, (0, None))(stacked, batch), wanted.sum())
    single = model.log_prob(batch, eta=eta.astype("float32"))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, wanted, rtol=1e-5)
    spoiled = jnp.where(batch.mask, eta, jnp.nan)
    assert finite(jax.jit(jax.grad(lambda eta: model.log_prob(batch, eta=eta).sum()))(spoiled))


def _long(formula="y ~ x", family="poisson", change=lambda table: table, data=None, **options):
    def make():
        table = change(long_table(**data or {}))
        return quietly(qc.fit, formula, table, "id", family, **options), table

    return make


def _mixed_traits():
    table = trait_table().assign(w=lambda t: 1 + t.index % 3, late=lambda t: 1 * (t.index > 400))
    table = table.assign(a=np.digitize(table.a, [0.5, 1.5]), c=table.c * (table.index % 4 > 0))
    table.loc[table.late == 1, "c"] = np.nan
    options = {"zero": {"c": "~ x"}, "weights": "w", "offset": {"c": 0.5}}
    gamma = qc.VarianceComponents({"known": np.array([[1, 0.5], [0.5, 2]])})
    fit = qc.fit_multivariate
    families = ["ordinal", "poisson"]
    return quietly(fit, "a + c ~ x + late", table, families, covariance=gamma, **options), table


def _slopes(table):
    slope = np.random.default_rng(1).normal(0, 0.08, 150)[table.id]
    y = np.random.default_rng(2).poisson((0.5 + table.y) * np.exp(slope * table.t))
    return table.assign(y=y, year=table.t + 20)


def _dated(table):
    return table.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * table.t, "D"))


def _alternating(table):
    visit = table.groupby("id").cumcount()
    swing = np.random.default_rng(1).normal(size=150)[table.id] * (-1) ** visit
    return table.assign(t=14 * visit, y=table.y + swing)


def _two_clusters(table):
    return table.assign(y=2 * (table.id % 2) + 0.1 * table.z)


def _without_dependence(table):
    """Counts with less spread than a Poisson's, whose groups all have nearly the same mean."""
    return table.assign(y=2 + table.groupby("id").cumcount() % 2)


GAUSSIAN = {"name": "gaussian", "spread": 1.0}
KINDS = {
    "markov and effects": lambda: (mixed_fit(), long_table()),
    "slopes": _long("y ~ x + (year | id)", change=_slopes),
    "dates": _long(change=_dated, covariance="markov", time="t"),
    "steps": _long("y ~ x", "gaussian", _alternating, GAUSSIAN, covariance="ar1", time="t"),
    "unstructured": _long(
        change=lambda t: t[t.t < 4], covariance="unstructured", time="t", weights="id"
    ),
    "matrices": _long(
        "y ~ x + I(2 * x)",
        covariance=qc.VarianceComponents(
            {"own": lambda rows: np.outer(rows.z, rows.z), "arm": "nested(arm)", "z": "slope(z)"}
        ),
    ),
    "ordinal": _long("I(np.minimum(y, 3)) ~ x", "ordinal"),
    "trials and rows' weights": _long(
        "cbind(y, t) ~ x + offset(z)", "binomial", covariance="independent", weights="z"
    ),
    "traits": _mixed_traits,
    "c = 0": _long("y ~ x", "gaussian", _two_clusters, {"sizes": (2, 2)}),
    "SD = 0": _long("y ~ x + (1 | id)", change=_without_dependence),
    "r = inf, no excess": _long("y ~ x", "negative_binomial", _without_dependence, zero="~ z"),
}
EDGES = {
    "c = 0": {"cov.theta": np.inf},
    "SD = 0": {"random.sd[Intercept]": 0},
    "r = inf, no excess": {"family.r": np.inf, "zero:Intercept": -np.inf, "cov.theta": 0},
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit(kind, tmp_path):
    fit, table = KINDS[kind]()
    assert all(fit.params[name] == value for name, value in EDGES.get(kind, {}).items())
    with jax.enable_x64(True):
        model, batch = fit.model, fit.pad(table)
        assert total(model, batch) == pytest.approx(fit.loglik, rel=1e-9)
        np.testing.assert_allclose(model.coef, fit.coef.fillna(0), rtol=1e-9)
        reported = {f"cov.{name}": value for name, value in model.covariance.report().items()}
        if model.random is not None:
            reported |= {f"random.{name}": value for name, value in model.random.report().items()}
        for name, value in reported.items():
            assert value == pytest.approx(fit.params[name]) or not np.isfinite(fit.params[name])
        if kind == "ordinal":
            np.testing.assert_allclose(model.family.cuts, fit.params.filter(like="cut"))
        if kind == "traits":
            zeros = model.family.members[1].coefficients
            np.testing.assert_allclose(zeros, fit.params.filter(like="zero"))
        if kind != "matrices":
            fit.save(tmp_path / "fit.json")
            assert eqx.tree_equal(quietly(qc.load, tmp_path / "fit.json").model, model)

    # In float32, take steps that are far too long, with a weight decay that moves every leaf.
    model, batch, optimizer = fit.model, fit.pad(table), optax.adamw(0.02, weight_decay=0.5)
    value, gradient = value_and_gradient(model, batch)
    assert value.dtype == np.float32 and value == pytest.approx(fit.loglik, rel=2e-5)
    state, update = optimizer.init(model), jax.jit(optimizer.update)
    for _ in range(5):
        updates, state = update(jax.tree.map(np.negative, gradient), state, model)
        model = jax.jit(optax.apply_updates)(model, updates)
        value, gradient = value_and_gradient(model, batch)
        assert finite((model, value, gradient)) and value < fit.loglik + 1e-4 * abs(fit.loglik)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["longitudinal-1", "traits-1", "mixed-2"])
def test_released_formats(name, x64):
    fit, rows = qc.load(SAVED / f"{name}.json"), pd.read_csv(SAVED / f"{name}.csv")
    model, batch = fit.model, fit.pad(rows)
    assert finite(model.log_prob(batch))
    # The stored predictions are marginal means, which the draws must average to.
    many = batch[np.tile(np.arange(len(batch)), 4000)]
    draws = np.asarray(model.sample(KEY, many)).reshape(4000, *batch.mask.shape)
    mean, error = (
        pd.DataFrame(batch.to_rows(np.where(batch.mask, values, np.nan), rows)).to_numpy()
        for values in (draws.mean(axis=0), draws.std(axis=0) / np.sqrt(4000))
    )
    assert np.nanmax(np.abs(mean - rows.filter(like="predicted").to_numpy()) / error) < 4
    assert not draws[:, ~np.asarray(batch.mask)].any()


@pytest.mark.slow
def test_the_parts_serve_the_array_interface(x64):
    fit = mixed_fit()
    model, batch = dataclasses.replace(fit.model, nodes=5), fit.pad()
    arrays = model.predictor(batch), batch.y, batch.mask

    @jax.jit
    def by_arrays(model):
        parts = {"random": model.random, "z": batch.z, "c": model.c, "nodes": 5}
        return qc.group_log_prob(model.family, model.covariance, *arrays, **parts)

    np.testing.assert_allclose(by_arrays(model), model.log_prob(batch), rtol=1e-10)
    assert finite(qc.Unconstrained(model.covariance).value)


@pytest.mark.slow
def test_a_decay_that_float32_cannot_hold_keeps_its_unit():
    table = long_table()
    time, eta = table.t.to_numpy(), np.ones((150, 6))
    batch = qc.pad("y ~ x", table, "id", time="t")
    draws = qc.group_sample(
        KEY, qc.Poisson(), qc.Markov(3.0, 0.3), eta, batch.mask, time=batch.time
    )
    table = table.assign(y=batch.to_rows(draws, table), t=1.7e9 + 86_400 * time)
    fit = quietly(qc.fit, "y ~ x + z", table, "id", "poisson", covariance="markov", time="t")
    with pytest.warns(qc.FitWarning, match="too near an end of its range for float32"):
        model = fit.model
    assert total(model, fit.pad()) == pytest.approx(fit.loglik, rel=2e-6)


class Decaying(qc.Covariance):
    """A user's Gamma with two settings that JAX would take for leaves."""

    sigma2: float = qc.parameter("scale", default=1.0)
    reach: float = 2.0
    squarings: jax.Array = eqx.field(default_factory=lambda: np.asarray(1))

    def matrix(self, slots):
        near = jnp.exp(-jnp.abs(slots.time[:, None] - slots.time) / self.reach)
        return self.sigma2 * jax.lax.fori_loop(0, self.squarings, lambda _, a: a * a, near)


@pytest.mark.slow
def test_settings_are_not_leaves(x64):
    fit = qc.fit("y ~ x", long_table(), "id", "poisson", covariance=Decaying(), time="t")
    value, gradient = value_and_gradient(fit.model, fit.pad())
    assert value == pytest.approx(fit.loglik, rel=1e-12) and len(jax.tree.leaves(gradient)) == 2
    assert jax.tree.map(lambda leaf: leaf / 2, fit.model).covariance.reach == 2


def test_rows_that_aliasing_leaves_without_a_mean_are_refused():
    table = long_table().assign(twice=lambda t: 2 * t.x)
    fit = quietly(qc.fit, "y ~ x + twice + z", table, "id", "poisson")
    assert fit.pad().terms == ("Intercept", "x", "z")
    with pytest.raises(qc.InputError, match=r"cannot give a mean.*dropped 'twice'"):
        fit.pad(table.assign(twice=1.0))
