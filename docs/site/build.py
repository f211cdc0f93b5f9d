"""Builds the manual as a site in build/site, with Zensical. `make docs` runs this.

The pages are written to be read in the repository. This script copies them to build/pages, in the
same layout so that their links still hold, and changes only what a site needs: notebooks and the
licence become pages, and each section of docs/api.md gets a page of docstrings.
"""

import base64
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
BUILD = ROOT / "build"
PAGES = BUILD / "pages"
COPIED = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.png", "qcjax/datasets/CREDITS.md"]
# A name in docs/api.md, and the module that defines it.
ENTRY = re.compile(r"\[`([\w.]+)`\]\(\.\./(qcjax/[\w/]+?)(?:/__init__)?\.py\)")
# Of families and covariances, only the members that a subclass may write are public.
PUBLIC_MEMBERS = {
    "Family": "log_prob variance skewness kurtosis tails contains started",
    "Covariance": "matrix quadratic diagonal columns",
    "TwoPredictors": "second",
}


def write(name, content):
    path = PAGES / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def for_the_site(text):
    """A page of GitHub's Markdown, as Python-Markdown needs it."""
    text = re.sub(r"\]\(((?!http)[^)]*)\.ipynb\)", r"](\1.md)", text)
    text = re.sub(r"\]\(((?:\.\./)?LICENSE)\)", r"](\1.md)", text)

    # In a table, GitHub needs a backslash before a bar in code. Python-Markdown would print it.
    def without_backslashes(row):
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", without_backslashes, text, flags=re.M)


def write_notebook(path):
    """Writes a notebook as a page, with the outputs that it stores, and the notebook itself."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                write(f"notebooks/{name}", base64.b64decode("".join(data["image/png"])))
                parts.append(f"![The figure that the code above draws]({name})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                parts.append(f"```text\n{text.rstrip()}\n```")
    page = for_the_site("\n\n".join(parts))
    write(f"notebooks/{path.stem}.md", f"{page}\n\n[Download this notebook]({path.name})\n")
    write(f"notebooks/{path.name}", path.read_bytes())


def dotted_path(entry):
    name, module = entry.groups()
    return f"{module.replace('/', '.')}.{name.rpartition('.')[2]}"


def docstring_block(entry, section):
    """The instruction by which mkdocstrings renders one name."""
    name = entry[1]
    options = {"heading": name, "toc_label": name}
    if name in PUBLIC_MEMBERS:
        options["members"] = PUBLIC_MEMBERS[name].split()
    elif section in ("Families", "Covariances", "Errors and warnings"):
        options["members"] = False
    elif section == "Results of a fit":
        options |= {"inherited_members": True, "merge_init_into_class": False}
        # Some properties, such as `aic`, are too plain to need a docstring.
        options["show_if_no_docstring"] = name in ("Fit", "MultivariateFit")
    return f"::: {dotted_path(entry)}\n    options: {json.dumps(options)}"


def write_reference():
    """Writes a page of docstrings for each section of the index, and links the index to them."""
    introduction, *sections = (PAGES / "docs/api.md").read_text("utf-8").split("\n## ")
    index = [introduction]
    for section in sections:
        title = section.partition("\n")[0]
        page = f"reference/{title.lower().replace(' ', '-')}.md"
        blocks = [docstring_block(entry, title) for entry in ENTRY.finditer(section)]
        write(f"docs/{page}", "\n\n".join([f"# {title}", *blocks]) + "\n")
        index.append(
            ENTRY.sub(lambda e, page=page: f"[`{e[1]}`]({page}#{dotted_path(e)})", section)
        )
    write("docs/api.md", "\n## ".join(index))


def main():
    shutil.rmtree(PAGES, ignore_errors=True)
    for pattern in COPIED:
        for path in ROOT.glob(pattern):
            is_page = path.suffix == ".md"
            content = for_the_site(path.read_text("utf-8")) if is_page else path.read_bytes()
            write(path.relative_to(ROOT), content)
    write("LICENSE.md", "# Licence\n\n" + (ROOT / "LICENSE").read_text("utf-8"))
    write("site.css", (HERE / "site.css").read_bytes())
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        write_notebook(notebook)
    write_reference()

    # Zensical wants the pages and the site to lie below its configuration file.
    shutil.copy(HERE / "zensical.toml", BUILD)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), str(ROOT)])}
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    return subprocess.call(command, cwd=BUILD, env=environment)


if __name__ == "__main__":
    sys.exit(main())
