"""The manual's examples run, its links resolve, and its reference is whole."""

import re
import shlex
from pathlib import Path

import pytest

import qcjax as qc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = {
    "genes.md",
    "README.md",
    "jax.md",
    "longitudinal.md",
    "means.md",
    "mixed.md",
    "scans.md",
    "tutorial-longitudinal.md",
    "tutorial-scan.md",
}
# A block that needs a cluster is marked as not run.
BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```(python|console)\n(.*?)^```", re.S | re.M)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW else [])
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_examples_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^\$ qcjax (.*)", code.replace("\\\n", " "), re.M):
            assert command(*shlex.split(line)).exit_code == 0, line


def test_links_resolve():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    ]
    assert links and all((page.parent / link).exists() for page, link in links)


def test_the_reference_links_each_public_name_to_its_source():
    linked = dict(re.findall(r"\[`([\w.]+)`\]\(\.\./([^)]+)\)", (ROOT / "docs/api.md").read_text()))
    for name in set(qc.__all__) - {"datasets", "testing"}:
        source = getattr(qc, name).__module__.replace(".", "/") + ".py"
        assert linked.get(name) == source, f"docs/api.md should link {name} to {source}."
    assert all(f"datasets.{name}" in linked for name in qc.datasets.__all__)
    assert all(f"testing.{name}" in linked for name in qc.testing.__all__)


def test_the_site_lists_every_page():
    navigation = (ROOT / "docs/site/zensical.toml").read_text()
    pages = [*PAGES, *(path.with_suffix(".md") for path in ROOT.glob("notebooks/*.ipynb"))]
    names = [page.relative_to(ROOT).as_posix() for page in pages]
    assert [name for name in names if f'"{name}"' not in navigation] == []
