"""The work of `qcjax demo gpu`: the same fit, bootstrap and scan on the CPU and on a device."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qcjax.datasets.cohort import spaced_variants, write_bed
from qcjax.gwas.scan import scan
from qcjax.regression.longitudinal import fit

# The sizes at a scale of 1. They are large enough to occupy a GPU, yet take a laptop only minutes.
_FIT_GROUPS, _BOOTSTRAP_GROUPS, _VISITS, _REPLICATES = 40_000, 10_000, 25, 100
_PEOPLE, _VARIANTS = 100_000, 16_384
# The genotypes are one stock of this many variants, rotated among the people for each further run
# of variants, since drawing them all would take longer than scanning them.
_STOCK = 256
#: Two results agree if they differ by at most this many standard errors.
TOLERANCE = 0.01


class Numbers(NamedTuple):
    """Some results, and in the same shape the standard error by which each is judged."""

    values: pd.DataFrame
    errors: pd.DataFrame


class Task(NamedTuple):
    name: str
    description: str
    #: Does the work on a device.
    run: Callable[[Any], Numbers]


def _visits(rng: np.random.Generator, groups: int) -> pd.DataFrame:
    """Each person's visits, with a binary response and a count."""
    person = np.repeat(np.arange(groups), _VISITS)
    x, t = rng.normal(size=(2, person.size))
    level, slope = rng.normal(0, [0.7, 0.4], (groups, 2))[person].T
    event = rng.logistic(size=person.size) < 0.2 * x + level + (0.3 + slope) * t
    count = rng.poisson(np.exp(0.2 * x + 0.1 * t + 0.1 * level))
    return pd.DataFrame({"id": person, "x": x, "t": t, "event": 1 * event, "y": count})


def _fit_task(rng: np.random.Generator, scale: float) -> Task:
    table = _visits(rng, round(scale * _FIT_GROUPS))

    def run(device: Any) -> Numbers:
        found = fit("event ~ x + t + (t | id)", table, family="bernoulli", device=device)
        errors = pd.concat({"estimate": found.std_errors, "error": found.std_errors}, axis=1)
        return Numbers(errors.assign(estimate=found.params), errors)

    return Task("fit", f"a random intercept and slope, {len(table):,} binary rows", run)


def _bootstrap_task(rng: np.random.Generator, scale: float) -> Task:
    table = _visits(rng, round(scale * _BOOTSTRAP_GROUPS))
    fitted = fit("y ~ x + t", table, "id", "poisson", device="cpu")

    def run(device: Any) -> Numbers:
        samples = fitted.bootstrap(_REPLICATES, progress=False, device=device).samples
        return Numbers(samples, 0 * samples + fitted.std_errors)

    return Task("bootstrap", f"{_REPLICATES} refits of the paper's model, {len(table):,} rows", run)


def _genotypes(rng: np.random.Generator, people: int, count: int) -> Iterator[np.ndarray]:
    """Runs of variants. Frequencies are log-uniform from 0.0003, and 1% of calls are missing."""
    frequency = np.exp(rng.uniform(np.log(0.0003), np.log(0.5), _STOCK))
    stock = np.array([rng.binomial(2, p, people).astype(np.int8) for p in frequency])
    for row in stock:
        row[rng.random(people) < 0.01] = -1
    for start in range(0, count, _STOCK):
        yield np.roll(stock, rng.integers(people), axis=1)[: count - start]


def _scan_task(rng: np.random.Generator, scale: float, folder: Path) -> Task:
    people, count = round(scale * _PEOPLE), round(scale * _VARIANTS)
    ids = [f"s{k}" for k in range(people)]
    write_bed(folder / "cohort", ids, spaced_variants(count), _genotypes(rng, people, count))
    age = rng.normal(size=people)
    a, b, c = 0.2 * age + 0.5 * rng.normal(size=people) + rng.normal(size=(3, people))
    table = pd.DataFrame({"IID": ids, "age": age, "a": a, "b": 1 * (b > 0.3), "c": 1 * (c > 1.5)})

    def run(device: Any) -> Numbers:
        found = scan(
            folder / "cohort.bed",
            table,
            "a:gaussian,b:bernoulli,c:bernoulli",
            covariates=["age"],
            device=device,
            progress=False,
            log=lambda line: None,
        ).table
        effects, errors = found.filter(regex="^BETA_"), found.filter(regex="^SE_")
        # The root of the joint statistic is on the scale of a z-score, so its error is 1.
        return Numbers(
            effects.assign(root=np.sqrt(found["CHISQ"])),
            errors.set_axis(effects.columns, axis=1).assign(root=1.0),
        )

    return Task("scan", f"{count:,} rare and common variants, {people:,} people, 3 traits", run)


def largest_difference(first: Numbers, second: Numbers) -> float:
    """The largest difference, in standard errors. It is infinite if only one has some result."""
    if not first.values.isna().equals(second.values.isna()) or first.values.isna().all(axis=None):
        return np.inf
    differences = (first.values - second.values).abs()
    # An estimate on a boundary may have no standard error, and is then compared as it is.
    return float(np.nanmax(differences / first.errors.where(first.errors > 0, 1.0)))


def _timed(task: Task, device: Any) -> tuple[Numbers, float]:
    start = time.perf_counter()
    return task.run(device), time.perf_counter() - start


def compare(devices: list[Any], scale: float) -> bool:
    """Print each task's times on the CPU and on the devices, and return whether all agreed."""
    rng, agreed = np.random.default_rng(0), True
    with tempfile.TemporaryDirectory() as folder:
        makers = _fit_task, _bootstrap_task, functools.partial(_scan_task, folder=Path(folder))
        for make in makers:
            task, results, warm = make(rng, scale), [], []
            print(f"\n{task.name}: {task.description}", flush=True)
            for label, device in [("CPU", "cpu"), ("device", devices)]:
                (_, first), (numbers, second) = _timed(task, device), _timed(task, device)
                print(f"  {label:<7}first {first:7.2f} s   warm {second:7.2f} s", flush=True)
                results.append(numbers)
                warm.append(second)
            difference = largest_difference(*results)
            agreed &= difference <= TOLERANCE
            print(
                f"  Warm, the device is {warm[0] / warm[1]:.2g} times as fast. The results "
                f"{'agree' if difference <= TOLERANCE else 'DISAGREE'}: they differ by at most "
                f"{difference:.1g} standard errors.",
                flush=True,
            )
    return agreed
