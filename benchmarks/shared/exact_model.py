"""A mixed model written out in NumPy, for `exact_likelihood`. It shares no code with qcjax.

Parameters are a Series with the names that a fit reports.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import model_matrix
from scipy import special

_RANDOM = r" \+ \(([^()|]+) \| ([^()]+)\)"
_OFFSET = r" \+ offset\((.+?\))\)"


class Term(NamedTuple):
    """The effects of one factor."""

    #: The columns whose combinations are the levels.
    factor: frozenset[str]
    codes: np.ndarray
    z: pd.DataFrame


class MixedModel:
    def __init__(self, case, table):
        right = case.formula.split(" ~ ")[1]
        self.table, self.families = table, case.outcomes
        self.prefixes = {name: f"{name}:" * (len(self.families) > 1) for name in self.families}
        self.x = model_matrix(re.sub(_OFFSET, "", re.sub(_RANDOM, "", right)), table)
        if case.families == "ordinal":
            self.x = self.x.drop(columns="Intercept")
        self.offset = sum(table.eval(text).to_numpy() for text in re.findall(_OFFSET, right))
        self.zero = case.zero and model_matrix(case.zero, table).add_prefix("zero:")
        self.terms = []
        for effects, factors in re.findall(_RANDOM, right):
            nested = factors.split("/")
            for depth in range(len(nested)):
                columns = ":".join(nested[: depth + 1]).split(":")
                codes = table.groupby(columns).ngroup().to_numpy()
                self.terms.append(Term(frozenset(columns), codes, model_matrix(effects, table)))
        self.terms.sort(key=lambda term: term.codes.max())
        self.y, self.trials = {}, np.ones(len(table))
        for name in self.families:
            if counts := re.fullmatch(r"cbind\((.+), (.+)\)", name):
                self.trials = table.eval(" + ".join(counts.groups())).to_numpy(float)
            self.y[name] = table[counts[1] if counts else name].to_numpy(float)

    @property
    def is_nested(self):
        """Whether it has only intercepts, each factor within the one before, and one outcome."""
        inside = all(
            pd.Series(outer.codes).groupby(inner.codes).nunique().max() == 1
            for outer, inner in zip(self.terms, self.terms[1:], strict=False)
        )
        intercepts = all(list(term.z) == ["Intercept"] for term in self.terms)
        return inside and intercepts and len(self.families) == 1

    def coefficient_names(self, outcome):
        return [self.prefixes[outcome] + name for name in self.x]

    def is_in_density(self, name, outcome):
        """Whether a parameter belongs to the outcome's family, as `family.sigma[a]` does to a's."""
        own = len(self.families) == 1 or name.endswith(f"[{outcome}]")
        return own and name.startswith(("family.", "zero:", "cut["))

    def predictor(self, outcome, params):
        beta = params[self.coefficient_names(outcome)].to_numpy()
        return self.x.to_numpy() @ beta + self.offset

    def root(self, term, params):
        """A square root of the covariance of a level's effects, which go outcome by outcome."""
        effects = [prefix + name for prefix in self.prefixes.values() for name in term.z]
        sds, correlation = np.full(len(effects), np.nan), np.eye(len(effects))
        for name, value in params.items():
            found = re.fullmatch(r"random\.(sd|corr)\[(.+)\|(.+)\]", name)
            if found and set(found[3].split(":")) == term.factor:
                places = [effects.index(effect) for effect in found[2].split(",")]
                if found[1] == "sd":
                    sds[places] = value
                else:
                    correlation[places, places[::-1]] = np.nan_to_num(value)
        assert not np.isnan(sds).any(), f"No SD for {effects} of {set(term.factor)}"
        return sds[:, None] * np.linalg.cholesky(correlation + 1e-10 * np.eye(len(effects)))

    def log_density(self, outcome, rows, params):
        """The function that takes eta, (rows, points), to the rows' log densities."""
        y = self.y[outcome][rows, None]
        own = {name.removesuffix(f"[{outcome}]"): value for name, value in params.items()}
        base = _base(self.families[outcome], y, self.trials[rows, None], own)
        if self.zero is None:
            return base
        logit = (self.zero.to_numpy()[rows] @ params[list(self.zero)].to_numpy())[:, None]
        excess = np.where(y == 0, logit, -np.inf)
        return lambda eta: np.logaddexp(excess, base(eta)) - _softplus(logit)


def _softplus(x):
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _base(family, y, trials, params):
    lgamma = special.gammaln
    if family == "gaussian":
        sigma = params["family.sigma"]
        return lambda eta: -0.5 * ((y - eta) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
    if family == "bernoulli":
        return lambda eta: y * eta - _softplus(eta)
    if family == "binomial":
        constant = lgamma(trials + 1) - lgamma(y + 1) - lgamma(trials - y + 1)
        return lambda eta: y * eta - trials * _softplus(eta) + constant
    if family == "poisson":
        return lambda eta: y * eta - np.exp(eta) - lgamma(y + 1)
    if family == "negative_binomial":
        r = params["family.r"]
        constant = lgamma(y + r) - lgamma(r) - lgamma(y + 1) - y * np.log(r)
        return lambda eta: y * eta - (y + r) * _softplus(eta - np.log(r)) + constant
    if family == "gamma":
        shape = params["family.shape"]
        constant = shape * np.log(shape * y) - np.log(y) - lgamma(shape)
        return lambda eta: constant - shape * (eta + y * np.exp(-eta))
    assert family == "ordinal", family
    # The categories are 1, 2 and so on.
    cuts = np.r_[-np.inf, [value for name, value in params.items() if "cut[" in name], np.inf]
    lower, upper = cuts[y.astype(int) - 1], cuts[y.astype(int)]
    constant = np.log(-np.expm1(lower - upper))
    return lambda eta: constant - _softplus(eta - upper) - _softplus(lower - eta)
