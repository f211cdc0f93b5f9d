"""The peers' fits of models with many effects, each from a table to its standard errors."""

import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.shared.peers import has_r

_PACKAGES = {"lmer": "lme4", "reml": "lme4", "glmer": "lme4", "clmm": "ordinal"}


class PeerFit(NamedTuple):
    seconds: float
    cpu_seconds: float
    #: The peer's own, which is Laplace's approximation unless the model is Gaussian.
    loglik: float
    converged: bool
    coefficients: np.ndarray
    std_errors: np.ndarray
    #: glmmTMB's. With only random intercepts, they are those of the logs of the SDs.
    effect_errors: np.ndarray
    #: By names such as "Intercept|school".
    sds: dict[str, float]


def in_r(peer, formula, family, tables, zero=None):
    """A fit for each table, or none if the peer is not installed."""
    if not (has_r("lme4") and has_r(_PACKAGES.get(peer, peer))):
        return []
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/t.csv"
        pd.concat(t.assign(replicate=k) for k, t in enumerate(tables)).to_csv(file, index=False)
        words = [Path(__file__).with_suffix(".R"), file, peer, family, formula, zero or "~ 0"]
        done = subprocess.run(["Rscript", *words], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{peer} failed on {formula}:\n{done.stderr}")
    return [_parse(line) for line in done.stdout.splitlines()]


def _parse(line):
    *numbers, sds = line.replace("(Intercept)", "Intercept").split(";")
    first, *rest = (np.array(part.replace("NA", "nan").split(), float) for part in numbers)
    sds = {name: float(value) for name, value in (pair.split("=") for pair in sds.split())}
    return PeerFit(*first[:3].tolist(), bool(first[3]), *rest, sds)


def on_case(peer, case, table):
    """The peer's fit of a public set. None if it is not installed, or has no such model."""
    if len(case.outcomes) > 1 or (case.families == "ordinal") != (peer == "clmm"):
        return None
    return next(iter(in_r(peer, case.formula, case.families, [table], case.zero)), None)


def gpboost(table, method):
    """The model of `nested_binary`, by Laplace's approximation. Gives the fitted GPModel.

    `method` is "iterative", its default for two factors, or "cholesky".
    """
    import gpboost

    model = gpboost.GPModel(
        group_data=table[["top", "sub"]].to_numpy(),
        likelihood="bernoulli_logit",
        matrix_inversion_method=method,
    )
    model.fit(y=table.y.to_numpy(float), X=np.c_[np.ones(len(table)), table[["x1", "x2"]]])
    model.get_coef(std_err=True)
    return model
