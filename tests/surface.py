"""What programs can depend on. At a release: python tests/surface.py > tests/released/V.json"""

import dataclasses
import enum
import importlib
import inspect
import io
import json
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import typer
from cohorts import Cohort
from simulated import long_table, poisson_fit, trait_fit
from typer.testing import CliRunner

import qcjax as qc
from qcjax.cli.app import app

MODULES = ("qcjax", "qcjax.datasets", "qcjax.interop.numpyro", "qcjax.interop.tfp")
# Of families and covariances, the manual promises these members, and their fields.
HOOKS = {
    qc.Family: "log_prob variance skewness kurtosis tails contains started discrete typical",
    qc.Covariance: "matrix quadratic diagonal columns",
}


def _text(value):
    return re.sub(r" at 0x\w+", "", repr(value))


def parameters(function):
    """[name, kind, default] for each; the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _text(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _members(kind):
    hooks = [names.split() for base, names in HOOKS.items() if issubclass(kind, base)]
    own = [owner for owner in kind.__mro__ if owner.__module__.startswith("qcjax")]
    names = hooks[0] if hooks else [name for owner in own for name in vars(owner)]
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return sorted(name for name in {*names, *fields} if name[0] != "_")


def _entries(name, item, made_by_users=True):
    if not inspect.isclass(item):
        yield name, parameters(item) if callable(item) else None
        return
    plain = issubclass(item, Exception | enum.Enum) or inspect.isabstract(item)
    yield name, parameters(item.__init__) if made_by_users and not plain else None
    for member in item.__members__ if issubclass(item, enum.Enum) else _members(item):
        found = getattr(item, member, None)
        yield f"{name}.{member}", parameters(found) if inspect.isroutine(found) else None


def names(results):
    """Each public name, with its parameters if it is called."""
    found, returned = {}, (qc.Fit, qc.MultivariateFit, qc.Scan, qc.ArrayFit)
    for path in MODULES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            module = importlib.import_module(path)
        for name in module.__all__:
            item = getattr(module, name)
            found |= _entries(f"{path}.{name}", item, item not in returned)
    for result in results:
        found |= _entries(type(result).__name__, type(result), made_by_users=False)
    return found


def flags(command=None, name="qcjax"):
    """Each command's arguments, in order, and its flags: [required, default]."""
    command = command or typer.main.get_command(app)
    found = {
        name: {
            spelling if spelling[0] == "-" else f"argument {place}": [p.required, str(p.default)]
            for place, p in enumerate(command.params, 1)
            for spelling in p.opts
        }
    }
    for word, child in getattr(command, "commands", {}).items():
        found |= flags(child, f"{name} {word}")
    return found


def _run(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).stdout


def _labels(index):
    return ["/".join(label) if isinstance(label, tuple) else label for label in index]


def _fit_outputs(fit, other, bootstrap, check):
    tables = {
        "tidy": fit.tidy(),
        "conf_int": fit.conf_int(),
        "predict": fit.predict(interval=True),
        "predict_conditional": fit.predict_conditional(),
        "marginal_effects": fit.marginal_effects(),
        "profile_intervals": fit.profile_intervals("x"),
        "compare": qc.compare(fit, other),
        "wald_test": fit.wald_test("x").contrasts,
        "bootstrap": bootstrap.conf_int(),
        "check": check.table,
        "traits: predict": trait_fit()[0].predict(interval=True),
        "nhefs": qc.datasets.nhefs(),
    }
    rows = {
        "params": fit.params,
        "params, ar1": other.params,
        "traits: params": trait_fit()[0].params,
        "implied_correlation": fit.implied_correlation,
        "check: quantities": check.table,
    }
    return {name: _labels(table.columns) for name, table in tables.items()} | {
        name: _labels(table.index) for name, table in rows.items()
    }


def _command_outputs(folder):
    long_table().to_csv(table := folder / "table.csv", index=False)
    model = ["y ~ x + z", "--groups", "id", "--family", "poisson", "--save", folder / "fit.json"]
    printed = json.loads(_run("fit", table, *model, "--json", "--check"))
    found = {"fit --json": list(printed), "fit --json: check": list(printed["check"])}
    for kind in ("mean", "conditional"):
        text = _run("predict", folder / "fit.json", table, "--kind", kind)
        found[f"predict --kind {kind}"] = list(pd.read_csv(io.StringIO(text)))
    _run(*Cohort(folder).words(folder / "scan"), "--ssf", "--refit", "none")
    for path in sorted(folder.glob("scan.*")):
        found[path.name] = list(pd.read_csv(path, sep="\t")) if path.suffix == ".tsv" else []
    return found


def surface():
    fit = poisson_fit()
    bootstrap, check = fit.bootstrap(2), fit.check()
    with tempfile.TemporaryDirectory() as folder:
        outputs = _command_outputs(Path(folder))
    return {
        "names": names([bootstrap, check, fit.wald_test("x"), fit.summary()]),
        "flags": flags(),
        "outputs": _fit_outputs(fit, poisson_fit("ar1"), bootstrap, check) | outputs,
    }


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in surface().items()
    ]
    print("{" + ",\n".join(parts) + "}")
