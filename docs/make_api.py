"""Print api.md from the docstrings. `make api` runs this, and a test checks that it has."""

import inspect
import re

import qcjax as qc
from qcjax.inference.bootstrap import Bootstrap
from qcjax.inference.check_result import Check
from qcjax.inference.wald import Test
from qcjax.regression.fit_actions import Methods

SECTIONS = {
    "Fitting tables": "fit fit_multivariate read_table load compare lr_test Fit MultivariateFit",
    "Scans": "scan Scan",
    "Arrays": "group_log_prob group_sample QuasiCopula fit_arrays ArrayFit Status Unconstrained "
    "mm_update mm_fixed_point",
    "Families": "Gaussian Poisson Bernoulli Binomial NegativeBinomial Geometric Gamma "
    "Exponential Beta Ordinal ZeroInflated TwoPredictors",
    "Covariances": "RandomIntercept AR1 CompoundSymmetry Independent VarianceComponents "
    "Unstructured Markov RandomEffects",
    "Your own classes": "Family Covariance Slots parameter",
    "Errors and warnings": "InputError InputWarning FitWarning ConvergenceWarning "
    "SeparationWarning",
}
# For these, only the methods that a subclass may write are public.
HOOKS = {
    qc.Family: "log_prob variance skewness kurtosis tails contains started",
    qc.Covariance: "matrix quadratic diagonal columns",
}


def signature(item):
    parameters = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(item).parameters.values()
        if p.name != "self"
    ]
    return re.sub(r"<[^<>]* at 0x\w+>", "...", str(inspect.Signature(parameters)))


def prose(item):
    """The docstring, with its Args and Attributes as lists."""
    text = re.sub(r"\n {8}", " ", inspect.cleandoc(item.__doc__ or ""))
    text = re.sub(r"^ {4}(\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(
        r"^(?:Args|Attributes):\n|^(Returns:)\n {4}",
        lambda m: "Returns: " if m[1] else "",
        text,
        flags=re.M,
    )


def members(kind, owners):
    names = (
        HOOKS[kind].split()
        if kind in HOOKS
        else [n for owner in owners for n in vars(owner) if n[0] != "_"]
    )
    for name in names:
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property):
            yield f"**`.{name}`** {prose(member)}".rstrip()
        elif callable(member) and (function := inspect.unwrap(getattr(kind, name))):
            yield f"**`.{name}{signature(function)}`** {prose(function)}".rstrip()


def entry(name, item):
    results = (
        qc.Fit,
        qc.MultivariateFit,
        qc.Scan,
        qc.ArrayFit,
        qc.Status,
        qc.Slots,
        *HOOKS,
        Check,
        Bootstrap,
        Test,
    )
    made = item not in results and not (inspect.isclass(item) and issubclass(item, Exception))
    yield f"### {name}"
    if made:
        yield f"`{name}{signature(item.__init__ if inspect.isclass(item) else item)}`"
    yield prose(item)
    if item is qc.Status:
        yield ", ".join(f"`{status.name}` = {status.value}" for status in item)
    elif inspect.isclass(item) and (item in HOOKS or not issubclass(item, tuple(HOOKS))):
        yield from members(item, [item])


def page():
    parts = [
        "# API reference",
        "Built from the docstrings by `make api`. Write `import qcjax as qc`.",
    ]
    for title, names in SECTIONS.items():
        parts += [
            f"## {title}",
            *(part for name in names.split() for part in entry(name, getattr(qc, name))),
        ]
        if title == "Fitting tables":
            parts += ["### What every fit has", *members(Methods, Methods.__mro__[1::-1])]
            parts += [
                part for kind in (Check, Bootstrap, Test) for part in entry(kind.__name__, kind)
            ]
    return "\n\n".join([*parts, "## Data", *entry("datasets.nhefs", qc.datasets.nhefs)]) + "\n"


if __name__ == "__main__":
    print(page(), end="")
