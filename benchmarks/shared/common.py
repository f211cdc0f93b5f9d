"""What the benchmarks share: simulated tables, timing, and the report."""

import argparse
import compileall
import importlib.util
import multiprocessing
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd

# A first fit is timed with nothing in the cache.
os.environ.setdefault("QCJAX_CACHE_DIR", "")
QCJAX = Path(sys.executable).with_name("qcjax")


def parser(description, device=True):
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    made.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    if device:
        made.add_argument("--device", help="cpu or gpu; by default, JAX's own")
    return made


def formula(coefficients):
    return "y ~ " + " + ".join(f"x{k}" for k in range(1, coefficients))


def covariates(rng, sizes, coefficients, spread=0.2):
    """The paper's design: normal covariates and uniform coefficients. Gives table, beta, eta."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.standard_normal((coefficients - 1, group.size))
    beta = rng.uniform(-spread, spread, coefficients)
    table = pd.DataFrame({"id": group, **{f"x{k}": column for k, column in enumerate(x, 1)}})
    return table, beta, beta[0] + beta[1:] @ x


def draw(rng, family, eta):
    """Independent responses, with the paper's nuisance parameters."""
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "negative_binomial":
        return rng.negative_binomial(10, 10 / (10 + np.exp(eta)))
    if family == "bernoulli":
        return rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return rng.normal(eta, 0.1)


def simulation_ii(sizes, coefficients=3, family="poisson", theta=0.05, seed=0):
    """A random-intercept GLMM with variance `theta`."""
    rng = np.random.default_rng(seed)
    table, _, eta = covariates(rng, sizes, coefficients)
    effects = rng.normal(0, np.sqrt(theta), len(sizes))
    return table.assign(y=draw(rng, family, eta + effects[table.id]))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(works, repeats, settle=0.2):
    """The first and the median later time of each work.

    They take turns, so a drift in the machine's speed touches all alike. The pause lets a BLAS
    thread that still spins after one contestant go to sleep before the next.
    """
    first = {name: seconds(work) for name, work in works.items()}
    later = {name: [] for name in works}
    for _ in range(repeats):
        for name, work in works.items():
            time.sleep(settle)
            later[name].append(seconds(work))
    return first, {name: statistics.median(times) for name, times in later.items()}


def process(*words, cores=None, **environment):
    """The seconds and the peak gigabytes of a whole command, and what it printed."""
    # As pip does on installing. A checkout that may not write bytecode parses itself at each start.
    compileall.compile_dir(Path(importlib.util.find_spec("qcjax").origin).parent, quiet=2)
    with tempfile.TemporaryFile("w+") as output:
        pin = cores and (lambda: os.sched_setaffinity(0, cores))
        command = [sys.executable, "-S", "-c", _WATCH, *map(str, words)]
        done = subprocess.run(
            command,
            env=os.environ | environment,
            stdout=output,
            stderr=subprocess.STDOUT,
            preexec_fn=pin,
        )
        output.seek(0)
        printed = output.read()
    if done.returncode:
        raise SystemExit(f"{words} failed:\n{printed}")
    printed, _, last = printed.rstrip().rpartition("\n")
    elapsed, peak = map(float, last.split())
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, printed


# A small parent, since a child's peak memory starts from that of the process that made it.
_WATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:])
print("\\n", time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


def installed(program):
    if not (found := shutil.which(program)):
        print(f"Skipped {program}: it is not installed. On Debian: apt-get install {program}")
    return found


def on_one_core():
    """Start this program again on one core, so that every library sizes its threads for one."""
    if hasattr(os, "sched_getaffinity") and len(allowed := os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, [sorted(allowed)[os.getpid() % len(allowed)]])
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


def _take_a_core(counter):
    with counter.get_lock():
        counter.value += 1
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[counter.value]])


def on_all_cores(work, cases):
    """`work(*case)` for each case, with a process on each core. For studies, not for timing."""
    context = multiprocessing.get_context("spawn")
    count = min(
        len(cases),
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
    )
    with ProcessPoolExecutor(count, context, _take_a_core, (context.Value("i", -1),)) as pool:
        return list(pool.map(work, *zip(*cases, strict=True)))


def within(name, value, lowest, highest):
    return [
        name,
        f"{value:.3g}",
        f"{lowest:g} to {highest:g}",
        "met" if lowest <= value <= highest else "MISSED",
    ]


def print_table(header, rows):
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def at_most(name, value, limit):
    return [name, f"{value:.3g}", f"at most {limit:g}", "met" if value <= limit else "MISSED"]


def at_least(name, value, limit):
    return [name, f"{value:.3g}", f"at least {limit:g}", "met" if value >= limit else "MISSED"]


def print_targets(rows):
    if "--quick" in sys.argv:
        rows = [[*row[:3], "too small to judge"] for row in rows]
    print_table(["measure", "measured", "target", "result"], rows)


def print_machine(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("qcjax", "jax", *packages))
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{versions}"
    )


def scaling(script, rows, device):
    """Runs the script's `two_lengths` in a process of its own, for its peak memory."""
    code = (
        f"from benchmarks.{script.parent.name} import {script.stem} as script\n"
        f"print(*script.two_lengths({rows}, {device!r}))"
    )
    _, peak, printed = process(sys.executable, "-c", code)
    fewer, more = map(float, printed.split()[-2:])
    print_table(["rows", "warm, s"], [[rows // 10, f"{fewer:.3g}"], [rows, f"{more:.3g}"]])
    return [
        at_most("ten times the rows", more / fewer, 12),
        at_most("its process's peak, GB", peak, 4),
    ]
