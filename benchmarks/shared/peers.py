"""The other packages, each from a table to its standard errors.

On Debian, the R peers come with: apt-get install r-cran-lme4 r-cran-glmmtmb
"""

import contextlib
import functools
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

_FAMILIES = {
    "poisson": sm.families.Poisson(),
    "bernoulli": sm.families.Binomial(),
    "gaussian": sm.families.Gaussian(),
    "negative_binomial": sm.families.NegativeBinomial(alpha=0.1),
}


def glm(formula, table, family="poisson"):
    return smf.glm(formula, table, family=_FAMILIES[family]).fit().bse


def gee(formula, table, family="poisson"):
    return (
        smf.gee(
            formula, "id", table, family=_FAMILIES[family], cov_struct=sm.cov_struct.Exchangeable()
        )
        .fit()
        .bse
    )


@functools.cache
def has_r(peer):
    check = ["Rscript", "-e", f"library({peer})"]
    if shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode:
        return True
    print(f"Skipped {peer}: it is not installed. On Debian: apt-get install r-cran-{peer.lower()}")
    return False


def glmm(peer, formula, tables, family="poisson"):
    """A row for each table: the seconds, then the coefficients. NaN if the peer is absent."""
    if not has_r(peer):
        return np.full((len(tables), formula.count("+") + 3), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(table.assign(rep=k) for k, table in enumerate(tables)).to_csv(f"{folder}/t.csv")
        words = [
            "Rscript",
            Path(__file__).with_suffix(".R"),
            f"{folder}/t.csv",
            peer,
            family,
            formula,
        ]
        printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    return np.array([line.split() for line in printed.splitlines()], float)


def mixed(case, table, randoms):
    """{(random, peer): seconds, own loglik, exact loglik, parameters, coefficients, SDs}."""
    if not (has_r("lme4") and has_r("glmmTMB")):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(f"{folder}/t.csv")
        words = [Path(__file__).with_name("mixed_peers.R"), f"{folder}/t.csv", case.family]
        done = subprocess.run(
            ["Rscript", *words, case.terms, *randoms], capture_output=True, text=True, check=True
        )
    lines = [line.replace("NA", "nan").strip("; ").split(";") for line in done.stdout.splitlines()]
    return {(random, peer): np.array(numbers, float) for random, peer, *numbers in lines}


def gpboost(table, family):
    """A random intercept, by Laplace's approximation."""
    import gpboost

    x = np.c_[np.ones(len(table)), table.filter(regex="^x")]
    likelihood = {"bernoulli": "bernoulli_logit"}.get(family, family)
    model = gpboost.GPModel(group_data=table.id.to_numpy(), likelihood=likelihood)
    model.fit(y=table.y.to_numpy(float), X=x)
    return model.get_coef(std_err=True)


def rust_glmm(table, family, terms):
    """The package glmm: a random intercept by Laplace's approximation, with its summary."""
    import glmm

    response = "cbind(y, failures)" if family == "binomial" else "y"
    table = table.assign(failures=table["size"] - table.y) if family == "binomial" else table
    name = {"bernoulli": "binomial", "negative_binomial": "negativebinomial"}.get(family, family)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(None):
        return glmm.fit(table, f"{response} ~ {terms} + (1 | id)", name).summary()
