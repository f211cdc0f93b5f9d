"""The power of the joint test of a gene, beside Bonferroni's rule over the tests of each trait."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.calibration.calibration import latent
from benchmarks.shared import common as c
from benchmarks.shared import exomes

TRAITS = {"a": "gaussian", "b": "bernoulli", "c": "poisson"}
# How many traits a gene acts on, and whether its variants' effects have one sign.
KINDS = list(itertools.product(["three", "one"], ["one sign", "both signs"]))
# The noncentrality on each latent trait that a gene acts on, had its effects been known.
NONCENTRALITY = {"three": 28, "one": 55}
WIDTH, EACH, THRESHOLD = 30, 12, 2.5e-6


def traits(rng, genes):
    """Half of a gene's rare variants are causal. Its sign on each trait is random."""
    people = genes[0].shape[1]
    z = latent(rng, people, 0.3)
    for k, (g, (acts_on, signs)) in enumerate(zip(genes, itertools.cycle(KINDS))):
        effects = (g.mean(axis=1) <= 0.02) * (rng.random(WIDTH) < 0.5)
        value = (effects * (1 if signs == "one sign" else rng.choice([-1, 1], WIDTH))) @ g
        direction = rng.choice([-1, 1], 3) * (1 if acts_on == "three" else np.eye(3)[k // 4 % 3])
        size = np.sqrt(NONCENTRALITY[acts_on] / people) / max(value.std(), 0.01)
        z += size * np.outer(value - value.mean(), direction)
    z /= z.std(axis=0)
    columns = {"a": z[:, 0], "b": 1 * (z[:, 1] > 0.5), "c": rng.poisson(np.exp(1 + 0.6 * z[:, 2]))}
    return pd.DataFrame(columns).assign(IID=range(people))


def one_cohort(rng, people, device):
    """Whether the joint test finds each gene, and whether any trait's own test does."""
    genes = [exomes.unrelated(rng, people, WIDTH) for _ in range(EACH * len(KINDS))]
    table = traits(rng, genes)
    with tempfile.TemporaryDirectory() as name:
        sets = exomes.write_exome(prefix := Path(name) / "g", people, [WIDTH] * len(genes), genes)
        more = {"set_list": sets, "device": device, "progress": False, "log": lambda _: None}
        joint, *alone = (
            qc.scan_genes(prefix, table, chosen, **more).genes.LOG10P
            for chosen in [TRAITS, *({name: family} for name, family in TRAITS.items())]
        )
    return np.array([joint, np.max(alone, axis=0) - np.log10(3)]) > -np.log10(THRESHOLD)


def main():
    given, rng = c.parser(__doc__).parse_args(), np.random.default_rng(0)
    people, cohorts = (1_000, 1) if given.quick else (6_000, 12)
    c.print_machine()
    found = np.hstack([one_cohort(rng, people, given.device) for _ in range(cohorts)])
    rows, targets = [], []
    for k, (acts_on, signs) in enumerate(KINDS):
        joint, alone = 1.0 * found[:, k :: len(KINDS)]
        gain, error = np.mean(joint - alone), np.std(joint - alone) / np.sqrt(joint.size)
        shares = f"{joint.mean():.2f}", f"{alone.mean():.2f}", f"{gain:+.2f} ({error:.2f})"
        rows.append([acts_on, signs, joint.size, *shares])
        if acts_on == "three":
            targets.append(c.at_least(f"gain on three traits, {signs}", gain, 0))
    c.print_table(["traits", "effects", "genes", "joint", "Bonferroni", "gain (SE)"], rows)
    c.print_targets(targets)


if __name__ == "__main__":
    main()
