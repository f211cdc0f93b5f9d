"""A simulated biobank: one Gaussian and two binary traits, seven covariates, PLINK files."""

import numpy as np
import pandas as pd

from qcjax.datasets.cohort import spaced_variants, write_bed

TRAITS = "bmi:gaussian,sbp:bernoulli,dbp:bernoulli"
COVARIATES = [f"c{k}" for k in range(7)]


def genotypes(rng, count, samples):
    levels = rng.integers(6, 128, (count, 1), np.uint8)
    draws = np.frombuffer(rng.bytes(2 * count * samples), np.uint8).reshape(2, count, samples)
    return (draws[0] < levels).view(np.int8) + (draws[1] < levels).view(np.int8)


def write_biobank(folder, samples, count, hits=0, correlation=0.4):
    """Writes all.bed and its kin, pheno.txt and covar.txt. Returns the table and the hits."""
    rng, ids = np.random.default_rng(0), [f"s{k}" for k in range(samples)]
    variants, planted = spaced_variants(count), rng.choice(count, hits, replace=False)
    latent = np.sqrt(correlation) * rng.normal(size=(samples, 1)) + np.sqrt(
        1 - correlation
    ) * rng.normal(size=(samples, 3))

    def blocks():
        # Null variants are one stock, rotated among the samples: drawing each would take long.
        stock = genotypes(rng, 512, samples)
        for start in range(0, count, 512):
            block = np.roll(stock, 1 + start // 512 * 83, axis=1)[: count - start]
            for row in planted[(planted >= start) & (planted < start + 512)] - start:
                g, direction = genotypes(rng, 1, samples)[0], rng.normal(size=3)
                block[row] = g
                latent[:] += np.outer(
                    (g - g.mean()) / g.std(), direction / np.linalg.norm(direction)
                ) * np.sqrt(200 / samples)
            yield block

    write_bed(folder / "all", ids, variants, blocks())
    x = rng.normal(size=(samples, 7))
    latent += x @ rng.normal(0, 0.1, (7, 3))
    people = pd.DataFrame({"FID": ids, "IID": ids})
    traits = people.assign(
        bmi=latent[:, 0], sbp=1 * (latent[:, 1] > 0.3), dbp=1 * (latent[:, 2] > 0.8)
    )
    covariates = people.join(pd.DataFrame(x, columns=COVARIATES))
    traits.assign(sbp=traits.sbp + 1, dbp=traits.dbp + 1).to_csv(
        folder / "pheno.txt", sep="\t", index=False, float_format="%.6g"
    )
    covariates.to_csv(folder / "covar.txt", sep="\t", index=False, float_format="%.6g")
    return traits.join(covariates[COVARIATES]), set(variants.ID[planted])


def inputs(folder):
    return ["--pheno", folder / "pheno.txt", "--covar", folder / "covar.txt"]
