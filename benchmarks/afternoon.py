"""An afternoon's work: 20 fits to public tables, with their summaries, in one process.

It is timed with an empty cache, and again in a later process. No time holds the imports or the
reading. The peers come with: apt-get install r-cran-glmmtmb; pip install glmm
"""

import importlib.util
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import common as c
import pandas as pd
import peers
from public_sets import CASES

import qcjax as qc
from qcjax import fit  # noqa: F401  Loaded now, so that no cold time holds an import.


def session(names, random, check, device):
    """Seconds for the whole list, and for the same again."""
    tables = {name: CASES[name].table() for name in names}
    warnings.simplefilter("ignore", qc.FitWarning)

    def work():
        for name, table in tables.items():
            found = CASES[name].fit(table, random, device=device)
            str(found.summary()), check and str(found.check())

    return c.seconds(work), c.seconds(work)


def in_a_process(cache, *arguments):
    code = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import afternoon\n"
    code += f"print(*afternoon.session(*{arguments!r}))"
    return list(
        map(float, c.process(sys.executable, "-c", code, QCJAX_CACHE_DIR=cache)[2].split()[-2:])
    )


def glmmtmb(names):
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame([CASES[name] for name in names]).to_csv(f"{folder}/cases.csv")
        for k, name in enumerate(names, 1):
            CASES[name].table().to_csv(f"{folder}/{k}.csv")
        return float(subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), folder]))


def with_glmm(names):
    tables = {name: CASES[name].table() for name in names}
    return c.seconds(
        lambda: [peers.rust_glmm(t, CASES[n].family, CASES[n].terms) for n, t in tables.items()]
    )


if __name__ == "__main__":
    args = c.parser(__doc__).parse_args()
    c.print_machine()
    names, rows, targets = list(CASES)[: 1 if args.quick else None], [], []
    peer = glmmtmb(names) if peers.has_r("glmmTMB") else float("nan")
    for model, random, limit in [("the paper's", "", 1), ("(1 \\| id)", "1", 1.5)][
        : 2 - args.quick
    ]:
        times = []
        for check in (False, True)[: 2 - args.quick]:
            with tempfile.TemporaryDirectory() as cache:
                runs = [in_a_process(cache, names, random, check, args.device) for _ in range(2)]
            times.append((runs[0][0], *runs[1]))
            rows.append([model + ", with check()" * check, *(f"{t:.3g}" for t in times[-1])])
        for k, (when, most) in enumerate({"empty cache": limit, "later process": 0.15}.items()):
            targets.append(c.at_most(f"{model}, {when} / glmmTMB", times[0][k] / peer, most))
            targets.append(c.at_most("with check() / without", times[-1][k] / times[0][k], 2))
    rows.append(["glmmTMB", f"{peer:.3g}", "", ""])
    if importlib.util.find_spec("glmm"):
        rows.append(["glmm", f"{with_glmm(names):.3g}", "", ""])
    c.print_table(["seconds", "empty cache", "later process", "again in it"], rows)
    c.print_targets(targets)
