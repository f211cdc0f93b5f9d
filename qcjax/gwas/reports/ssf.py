"""Results in the GWAS Catalog's GWAS-SSF layout."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from qcjax.errors import listing
from qcjax.genotypes.chromosomes import HUMAN, Genome
from qcjax.gwas.reports.files import named, write_tsv
from qcjax.gwas.reports.statistics import log10p

# The standard has these numbers, and no other names.
_NUMBERS = {str(k): str(k) for k in range(1, HUMAN + 1)} | {"Y": "24", "MT": "25"}
_NUMBERS |= dict.fromkeys(["X", "XY", "PAR1", "PAR2"], "23")


class Study(NamedTuple):
    """What the layout needs beyond the results."""

    #: How many subjects have each trait.
    sizes: Mapping[str, int]
    genome: Genome
    #: For each row, which allele is the reference's: "effect", "other", "assumed" or "unknown".
    reference: pd.Categorical


def _p_values(minus_log: np.ndarray) -> pd.Series:
    """As text, since the smallest have no float."""
    exponent = np.ceil(minus_log).astype(int)
    return (
        pd.Series(10 ** (exponent - minus_log)).round(5).astype("str")
        + "e-"
        + pd.Series(exponent).astype("str")
    )


def _admitted(table: pd.DataFrame, genome: Genome, log: Callable[[str], None]) -> pd.DataFrame:
    """The tested variants that the standard allows. For one other, the Catalog rejects a file."""
    table = table[table["CHISQ"].notna()]
    codes = genome.codes(table["CHROM"])
    if genome.autosomes == HUMAN:
        codes = codes.map(_NUMBERS).astype("str")
    else:
        log("GWAS-SSF numbers only human chromosomes, so these keep their own numbers and names.")
    effect, other = (table[name].str.upper() for name in ("EFFECT_ALLELE", "OTHER_ALLELE"))
    faults = {
        "with no chromosome or position that it knows": codes.isna() | (table["POS"] < 1),
        "whose alleles are not written in A, C, G and T": ~(effect + other).str.fullmatch(
            "[ACGT]+"
        ),
    }
    kept = np.ones(len(table), bool)
    for reason, fault in faults.items():
        if len(names := table["ID"][kept & fault]):
            log(f"GWAS-SSF leaves out {len(names)} variants {reason}: {listing(names, 3)}.")
        kept &= ~fault.to_numpy(bool)
    return table.assign(CHROM=codes, EFFECT_ALLELE=effect, OTHER_ALLELE=other)[kept]


def _variant_ids(table: pd.DataFrame, log: Callable[[str], None]) -> pd.Series:
    """Chromosome, position, REF and ALT; missing where REF is unknown."""
    reference, effect, other = table["reference"], table["EFFECT_ALLELE"], table["OTHER_ALLELE"]
    for doubt, outcome in [("assumed", "takes the other allele as REF"), ("unknown", "is NA")]:
        if count := (reference == doubt).sum():
            log(
                f"GWAS-SSF's variant_id {outcome} for {count} variants whose file does not "
                "say which allele is REF. Give --ref-allele effect, other or unknown."
            )
    alleles = (effect + "_" + other).where(reference == "effect", other + "_" + effect)
    ids = table["CHROM"] + "_" + table["POS"].astype("str") + "_" + alleles
    return ids.where(reference != "unknown")


def write_ssf(
    table: pd.DataFrame,
    prefix: Path,
    study: Study,
    scratch: Path | None,
    log: Callable[[str], None],
) -> list[Path]:
    """A file for each trait in the GWAS Catalog's layout, of the variants that were tested."""
    admitted, paths = _admitted(table.assign(reference=study.reference), study.genome, log), []
    admitted = admitted.assign(variant_id=_variant_ids(admitted, log) if len(admitted) else "")
    for trait, size in study.sizes.items():
        effects = admitted[[f"GLM_BETA_{trait}", f"GLM_SE_{trait}"]].to_numpy()
        known = np.isfinite(effects).all(axis=1) & (effects[:, 1] > 0)
        if lacking := np.sum(~known):
            log(f"GWAS-SSF leaves out {lacking} variants that have no effect estimate for {trait}.")
        table, (beta, se) = admitted[known].reset_index(drop=True), effects[known].T
        # For a rare variant, Wald's statistic can far exceed the calibrated joint one.
        rare = np.abs(table["EAF"] - 0.5) > 0.49
        ceiling = np.where(rare, np.maximum(table["CHISQ"], 4), np.inf)
        columns = {
            "chromosome": table["CHROM"],
            "base_pair_location": table["POS"],
            "effect_allele": table["EFFECT_ALLELE"],
            "other_allele": table["OTHER_ALLELE"],
            "beta": beta,
            "standard_error": se,
            "effect_allele_frequency": table["EAF"],
            "p_value": _p_values(log10p(np.minimum((beta / se) ** 2, ceiling), 1)),
            "variant_id": table["variant_id"],
            "rsid": table["ID"].where(table["ID"].str.fullmatch(r"rs\d+")),
            "n": np.minimum(table["N"], size),
        }
        name = "".join(
            char if char.isalnum() or char in "-_." else f"%{ord(char):02X}" for char in trait
        )
        paths.append(named(prefix, f"{name}.ssf.tsv"))
        write_tsv(pd.DataFrame(columns), paths[-1], scratch)
    return paths
