"""The docstrings' examples run, and each public name documents its arguments and its result."""

import doctest
import enum
import importlib.util
import inspect
import re
import warnings
from pathlib import Path

import pytest

import qcjax as qc

ROOT = Path(__file__).parents[1]
# The modules that need an extra, and the library that it installs.
EXTRAS = {"qcjax.interop.numpyro": "numpyro", "qcjax.interop.tfp": "tensorflow_probability"}


def module_name(path):
    return ".".join(path.with_suffix("").parts).removesuffix(".__init__")


# Both lists come from the text of files, so that collecting the tests imports no extra.
WITH_EXAMPLES = [
    module_name(path.relative_to(ROOT))
    for path in sorted((ROOT / "qcjax").rglob("*.py"))
    if ">>> " in path.read_text()
]
PUBLIC = {
    name: module_name(Path(source))
    for name, source in re.findall(
        r"\[`([\w.]+)`\]\(\.\./(qcjax/[^)]+)\)", (ROOT / "docs/api.md").read_text()
    )
}
# Users get these from qcjax and never construct them, so their fields are not arguments.
RESULTS = {"Fit", "MultivariateFit", "Check", "Bootstrap", "Test", "Scan", "ArrayFit", "Slots"}
RESULTS |= {"PaddedTable", "RegressionModel", "GeneScan"}


def imported(name):
    if name in EXTRAS and importlib.util.find_spec(EXTRAS[name]) is None:
        pytest.skip(f"{EXTRAS[name]} is not installed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        return importlib.import_module(name)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    # With no globals, an example must make its own imports, as a reader who copies it must.
    examples = doctest.DocTestFinder().find(imported(name), globs={})
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    for example in examples:
        (folder := tmp_path / example.name).mkdir()
        monkeypatch.chdir(folder)
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries, "The module has an example where doctest does not look."


def section(text, title):
    """The indented lines below a title such as `Args:`, or None."""
    found = re.search(rf"^{title}:\n((?: +.*\n?|\n)+)", text, re.M)
    return found and found[1]


def undocumented_arguments(function, text):
    entries = re.findall(r"^ {4}(\S[^:\n]*):", section(text, "Args") or "", re.M)
    documented = set(re.findall(r"\w+", " ".join(entries)))
    names = [name for name in inspect.signature(function).parameters if name[0] != "_"]
    return [f"Args: {name}" for name in names if name not in {"self", "cls", *documented}]


def gaps_of_function(function):
    text = inspect.getdoc(function) or ""
    gaps = undocumented_arguments(function, text) if text else ["a docstring"]
    returns = inspect.signature(function).return_annotation not in (None, "None")
    return gaps + (["Returns"] if returns and not section(text, "Returns") else [])


def public_methods(kind):
    """Classes to extend, and adapters, are left out: their methods fill in an interface."""
    if (
        issubclass(kind, qc.Family | qc.Link | qc.Covariance | qc.RandomEffects)
        or kind.__module__ in EXTRAS
    ):
        return {}
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("qcjax")]
    names = {name for owner in owners for name in vars(owner) if name[0] != "_"}
    members = {name: getattr(kind, name, None) for name in sorted(names)}
    return {name: m for name, m in members.items() if inspect.isfunction(m) or inspect.ismethod(m)}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    item = getattr(imported(PUBLIC[name]), name.rpartition(".")[2])
    text = inspect.cleandoc(item.__doc__ or "")
    gaps = [] if ">>> " in (section(text, "Examples") or "") else ["Examples"]
    if not inspect.isclass(item):
        gaps += gaps_of_function(item)
    elif not issubclass(item, Exception | enum.Enum):
        if name not in RESULTS and not inspect.isabstract(item):
            constructor = item.__new__ if issubclass(item, tuple) else item.__init__
            gaps += undocumented_arguments(constructor, text)
        for method, function in public_methods(item).items():
            gaps += [f".{method}: {gap}" for gap in gaps_of_function(function)]
    assert not gaps, f"{name} lacks {', '.join(gaps)}"
