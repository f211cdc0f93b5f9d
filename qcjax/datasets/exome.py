"""A simulated exome study, with the files that regenie would take."""

from pathlib import Path

import numpy as np
import pandas as pd

from qcjax.datasets.cohort import spaced_variants, write_bed

_PEOPLE, _GENES, _WIDTH = 4_000, 300, 20


def write_exome(folder: Path) -> list[str]:
    """Write exome.bed, .bim and .fam, pheno.txt, sets.txt, annotations.txt and masks.txt.

    The people are unrelated, and have the traits of `write_cohort`. Two genes have effects. In the
    first, every loss of function moves all three traits. In the second, some missense variants
    raise body mass and others lower it.

    Returns:
        The names of those two genes.
    """
    rng, count = np.random.default_rng(0), _GENES * _WIDTH
    genes = spaced_variants(_GENES).assign(ID=[f"GENE{k + 1}" for k in range(_GENES)])
    variants = genes.loc[genes.index.repeat(_WIDTH)].reset_index(drop=True)
    variants["POS"] += 30 * (variants.index % _WIDTH)
    variants["GENE"] = variants["ID"]
    variants["ID"] = [f"{c}:{p}:G:A" for c, p in zip(variants.CHROM, variants.POS, strict=True)]
    categories = np.tile(np.repeat(["lof", "missense", "synonymous"], [5, 10, 5]), _GENES)
    frequency = 10 ** rng.uniform(-3.8, -2.1, count)
    g = np.array([rng.binomial(2, each, _PEOPLE).astype(np.int8) for each in frequency])

    planted = ["GENE70", "GENE210"]
    first, second = (variants["GENE"].to_numpy() == name for name in planted)
    age = rng.normal(55, 8, _PEOPLE).round()
    latent = 0.55 * rng.normal(size=(_PEOPLE, 1)) + 0.83 * rng.normal(size=(_PEOPLE, 3))
    latent += 0.02 * (age[:, None] - 55)
    latent += np.outer(g[first & (categories == "lof")].sum(axis=0), [0.6, -0.7, 0.7])
    latent[:, 0] += np.resize([1.2, -1.2], 10) @ g[second & (categories == "missense")]

    ids = [f"{k + 1:06d}" for k in range(_PEOPLE)]
    pheno = pd.DataFrame({"FID": ids, "IID": ids, "age": age}).assign(
        bmi=(27 + 4 * latent[:, 0]).round(1),
        diabetes=1 + (latent[:, 1] > 0.8),
        visits=rng.poisson(np.exp(0.8 + 0.5 * latent[:, 2])),
    )
    folder.mkdir(parents=True, exist_ok=True)
    write_bed(folder / "exome", ids, variants, [g])
    pheno.to_csv(folder / "pheno.txt", sep="\t", index=False)
    lists = variants.groupby("GENE", sort=False)["ID"].agg(",".join)
    tables = {
        "sets": genes[["ID", "CHROM", "POS"]].assign(variants=lists.to_numpy()),
        "annotations": variants[["ID", "GENE"]].assign(category=categories),
        "masks": pd.DataFrame([["M1", "lof"], ["M2", "lof,missense"]]),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.txt", sep=" ", index=False, header=False)
    return planted
