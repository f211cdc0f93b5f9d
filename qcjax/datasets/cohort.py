"""A simulated cohort, written as PLINK files, for `qcjax demo gwas`, tests and benchmarks."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from qcjax.datasets.sibships import Sibships

TRAITS = "bmi:gaussian,diabetes:bernoulli,visits:negative_binomial"
# The first bytes of a .bed file that stores its genotypes variant by variant.
_BED_MAGIC = b"\x6c\x1b\x01"
# The two-bit codes for 0, 1 and 2 copies of the first allele, and, at index -1, for a missing call.
_BED_CODES = np.array([3, 2, 0, 1], np.uint8)


def write_bed(
    prefix: Path,
    ids: Iterable[str],
    variants: pd.DataFrame,
    blocks: Iterable[Int[np.ndarray, "variants people"]],
) -> None:
    """Write PREFIX.bed, .bim and .fam. Every variant has the alleles A and G.

    Args:
        prefix: the files' path, without a suffix.
        ids: each person's ID, which serves as both FID and IID.
        variants: a table with the columns CHROM, ID and POS.
        blocks: consecutive blocks of genotypes, as counts of A, with -1 for a missing call.
    """
    Path(f"{prefix}.fam").write_text("".join(f"{name}\t{name}\t0\t0\t0\t-9\n" for name in ids))
    bim = variants.assign(CM=0, ALT="A", REF="G")[["CHROM", "ID", "CM", "POS", "ALT", "REF"]]
    bim.to_csv(f"{prefix}.bim", sep="\t", header=False, index=False)
    with open(f"{prefix}.bed", "wb") as file:
        file.write(_BED_MAGIC)
        for block in blocks:
            # Each byte holds four people, the first in its lowest bits.
            codes = np.pad(_BED_CODES[block], [(0, 0), (0, -block.shape[1] % 4)])
            packed = codes[:, ::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
            file.write(packed.tobytes())


def spaced_variants(count: int) -> pd.DataFrame:
    """A table of evenly spaced variants, on 22 chromosomes of falling length and 2.9 Gb in all."""
    lengths = np.linspace(2.2e8, 4.5e7, 22)
    starts = np.cumsum(lengths) - lengths
    place = (np.arange(count) + 0.5) * lengths.sum() / count
    number = np.searchsorted(starts, place)
    names = [f"snp{k + 1}" for k in range(count)]
    return pd.DataFrame(
        {"CHROM": number, "ID": names, "POS": (place - starts[number - 1]).astype(int) + 1}
    )


def write_cohort(
    folder: Path, samples: int = 4_000, count: int = 10_000, seed: int = 0
) -> list[str]:
    """Write cohort.bed, .bim and .fam, pheno.txt and covar.txt, with `count` variants.

    The people come in families of four siblings, and a fifth of the families have identical twins.
    Each of the three traits is a function of a latent Gaussian variable, which sums the effects of
    five planted variants, age, sex, a polygenic background and correlated noise.

    Returns:
        The IDs of the planted variants.
    """
    rng = np.random.default_rng(seed)
    variants = spaced_variants(count)
    planted = (np.array([0.08, 0.3, 0.52, 0.71, 0.9]) * count).astype(int)
    frequency = rng.uniform(0.02, 0.5, count)
    families = Sibships.of(samples, siblings=4, twins=0.2)
    frequency[planted] = 0.3
    g = families.genotypes(rng, frequency)
    # A row for each planted variant and a column for each trait. The first three variants affect
    # one trait each. The last two affect several, by less than a scan of one trait could detect.
    effects = np.array(
        [[0.25, 0, 0], [0, 0.33, 0], [0, 0, 0.4], [0.15, -0.17, 0], [0.12, 0.12, -0.22]]
    )
    age, sex = rng.normal(55, 8, samples).round(), rng.integers(2, size=samples)
    noise = 0.55 * rng.normal(size=(samples, 1)) + 0.55 * rng.normal(size=(samples, 3))
    noise += 0.63 * families.background(rng, 3)
    # 0.6 is the mean genotype at the planted variants' frequency.
    latent = (g[planted].T - 0.6) @ effects + noise + (0.02 * (age - 55) + 0.2 * sex)[:, None]

    ids = [f"{k + 1:06d}" for k in range(samples)]
    people = pd.DataFrame({"FID": ids, "IID": ids})
    pheno = people.assign(
        bmi=np.where(rng.random(samples) < 0.1, np.nan, 27 + 4 * latent[:, 0]).round(1),
        diabetes=1 + (latent[:, 1] > 0.8),
        visits=rng.poisson(np.exp(0.8 + 0.5 * latent[:, 2])),
    )
    folder.mkdir(parents=True, exist_ok=True)
    write_bed(folder / "cohort", ids, variants, [g])
    pheno.to_csv(folder / "pheno.txt", sep="\t", index=False, na_rep="NA")
    people.assign(age=age, sex=np.array(["F", "M"])[sex]).to_csv(
        folder / "covar.txt", sep="\t", index=False
    )
    return list(variants["ID"].iloc[planted])
