"""Power in the paper's simulations III to V, with every method held to the same true size.

Each method's threshold is the quantile of its own statistic among the null variants. On Debian,
the peers come with: apt-get install plink2 gemma
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import qcjax as qc
from benchmarks.shared import common as c
from qcjax.datasets.cohort import spaced_variants, write_bed

SIMULATIONS = {
    "III": ["gaussian", "bernoulli", "poisson", "bernoulli"],
    "IV": ["bernoulli"] * 4,
    "V": ["gaussian"] * 4,
}
BASES = {
    "gaussian": qc.Gaussian(np.sqrt(0.5)),
    "bernoulli": qc.Bernoulli(),
    "poisson": qc.Poisson(),
}
NAMES, VARIANTS, CAUSAL, SIZE = list("abcd"), 300, 25, 0.002


def run(folder, words, *more):
    command, one_thread = [*words.split(), *more], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(command, cwd=folder, env=one_thread, check=True, capture_output=True)


def plink(folder, traits, x, families):
    """Bonferroni's order is that of the least p-value."""
    ids = pd.DataFrame({"FID": traits.IID, "IID": traits.IID})
    coded = traits[NAMES] + [family == "bernoulli" for family in families]
    ids.join(coded).to_csv(folder / "p.txt", sep="\t", index=False)
    ids.join(x).to_csv(folder / "c.txt", sep="\t", index=False)
    inputs = "--bfile g --pheno p.txt --covar c.txt"
    run(folder, f"plink2 {inputs} --glm hide-covar omit-ref --threads 1 --out plink")
    each = [pd.read_csv(path, sep="\t").P.astype(float) for path in folder.glob("plink.*.glm.*")]
    return -np.log10(np.min(each, axis=0) + 1e-300)


def write_kinship(folder, samples):
    """GEMMA's relatedness, from other variants than those tested. NumPy decomposes it faster."""
    g = np.random.default_rng(0).binomial(2, 0.3, (samples, 2 * samples)) - 0.6
    g -= g.mean(axis=0)
    values, vectors = np.linalg.eigh(g @ g.T / g.shape[1])
    np.savetxt(folder / "d.txt", np.maximum(values, 0))
    np.savetxt(folder / "u.txt", vectors, "%.6g", "\t")


def gemma(folder, traits, x, kinship):
    traits[NAMES].to_csv(folder / "p.txt", sep="\t", index=False, header=False)
    x.assign(one=1).to_csv(folder / "c.txt", sep="\t", index=False, header=False)
    # With no genetic variance to find, its default limits let the null fit run for minutes.
    words = "gemma -bfile g -p p.txt -c c.txt -lmm 3 -n 1 2 3 4 -emi 100 -nri 1 -outdir . -o gemma"
    run(folder, words, "-d", kinship / "d.txt", "-u", kinship / "u.txt")
    return -np.log10(pd.read_csv(folder / "gemma.assoc.txt", sep="\t").p_score.to_numpy() + 1e-300)


def simulation(name, effect, samples, replicates, programs, kinship, device):
    """A row for each variant of each replicate, with each method's -log10 p."""
    rng, families, found = (
        np.random.default_rng(list(f"{name}{effect}".encode())),
        SIMULATIONS[name],
        [],
    )
    g, ids = (
        rng.binomial(2, 0.3, (samples, VARIANTS)).astype(np.int8),
        [f"s{k}" for k in range(samples)],
    )
    gamma = 0.5 ** np.abs(np.subtract.outer(*2 * [np.arange(4)]))
    warnings.simplefilter("ignore", qc.FitWarning)
    with tempfile.TemporaryDirectory() as place, jax.enable_x64(True):
        write_bed((folder := Path(place)) / "g", ids, spaced_variants(VARIANTS), [g.T])
        for _ in range(replicates):
            x = pd.DataFrame(rng.normal(size=(samples, 15))).add_prefix("x")
            causal = rng.choice(VARIANTS, CAUSAL, replace=False)
            eta = np.c_[np.ones(samples), x] @ rng.uniform(0, 0.5, (16, 4)) + (
                g[:, causal] - 0.6
            ) @ (effect * rng.dirichlet(np.ones(4), CAUSAL))
            if name == "V":
                y = eta + rng.multivariate_normal(np.zeros(4), gamma, samples)
            else:
                y = qc.group_sample(
                    jax.random.key(rng.integers(2**31)),
                    [BASES[f] for f in families],
                    qc.AR1(1.0, 0.5),
                    eta,
                )
            traits = pd.DataFrame(np.asarray(y), columns=NAMES).assign(IID=ids)

            def scan(traits=traits, x=x, **more):
                return qc.scan(
                    folder / "g",
                    traits,
                    dict(zip(NAMES, families, strict=True)),
                    x.assign(IID=ids),
                    progress=False,
                    log=lambda _: None,
                    device=device,
                    **more,
                ).table

            # A variant with a score p-value above 0.02 is nowhere near the ratio's threshold.
            joint = scan(refit_threshold=0.02)
            columns = {
                "default": joint.LOG10P,
                "likelihood ratio": joint.LRT_LOG10P.fillna(0),
                "independent": scan(covariance="independent", refit="none").LOG10P,
            }
            columns |= (
                {"plink2": plink(folder, traits, x, families)} if "plink2" in programs else {}
            )
            columns |= {"GEMMA": gemma(folder, traits, x, kinship)} if "gemma" in programs else {}
            found.append(
                pd.DataFrame(columns).assign(
                    effect=effect, causal=np.isin(np.arange(VARIANTS), causal)
                )
            )
    return pd.concat(found)


if __name__ == "__main__":
    parser = c.parser(__doc__)
    parser.add_argument("--samples", type=int, default=5_000, help="as in the paper")
    parser.add_argument("--gemma", action="store_true", help="add GEMMA, which takes far longer")
    parser.add_argument(
        "--replicates", type=int, default=25, help="for each effect, with 25 causal variants each"
    )
    args = parser.parse_args()
    c.print_machine()
    effects = {"III": [0.1, 0.2, 0.3], "IV": [0.4, 0.6, 0.8], "V": [0.15, 0.25, 0.35]}
    samples, replicates, effects = (
        (300, 1, {"V": [0.5]}) if args.quick else (args.samples, args.replicates, effects)
    )
    programs = [name for name in ("plink2", "gemma")[: 1 + args.gemma] if c.installed(name)]
    with tempfile.TemporaryDirectory() as shared:
        if "gemma" in programs:
            write_kinship(Path(shared), samples)
        cases = [(name, effect) for name, sizes in effects.items() for effect in sizes]
        more = (samples, replicates, programs, Path(shared), args.device)
        found, rows = c.on_all_cores(simulation, [(*case, *more) for case in cases]), []
    for name in effects:
        table = pd.concat(part for case, part in zip(cases, found, strict=True) if case[0] == name)
        methods = table.columns[:-2]
        threshold = table.loc[~table.causal, methods].quantile(1 - SIZE)
        for effect, part in table[table.causal].groupby("effect"):
            rows.append(
                [name, effect, *(f"{share:.2f}" for share in (part[methods] > threshold).mean())]
            )
    print(
        f"\n{samples} samples; power at a true size of {SIZE}, from {CAUSAL * replicates} causal "
        "variants a row."
    )
    c.print_table(["simulation", "sum of effects", *methods], rows)
