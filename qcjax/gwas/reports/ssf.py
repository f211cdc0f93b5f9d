"""Results in GWAS-SSF, the GWAS Catalog's format for summary statistics (Hayhurst et al. 2022)."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from qcjax.errors import listing
from qcjax.genotypes.chromosomes import HUMAN, Genome
from qcjax.gwas.reports.files import append_rows, named
from qcjax.tables.writing import atomically

# The standard allows only the numbers 1 to 25 as chromosomes.
_NUMBERS = {str(k): str(k) for k in range(1, HUMAN + 1)} | {"Y": "24", "MT": "25"}
_NUMBERS |= dict.fromkeys(["X", "XY", "PAR1", "PAR2"], "23")


class Study(NamedTuple):
    """What the layout needs beyond the results."""

    traits: Sequence[str]
    genome: Genome
    #: For each row, which allele is the reference's: "effect", "other", "assumed" or "unknown".
    reference: pd.Categorical


def _p_values(minus_log: Float[np.ndarray, "variants"]) -> pd.Series:
    """P-values as text, from their -log10. The smallest would underflow as floats."""
    exponent = np.ceil(minus_log).astype(int)
    return (
        pd.Series(10 ** (exponent - minus_log)).round(5).astype("str")
        + "e-"
        + pd.Series(exponent).astype("str")
    )


class _Remarks:
    """Counts of variants for the log, each with a few of their names."""

    def __init__(self) -> None:
        self._counts: collections.Counter[str] = collections.Counter()
        self._names: dict[str, list[str]] = collections.defaultdict(list)

    def add(self, text: str, names: pd.Series) -> None:
        """Count these variants under a line of `text`, in which # stands for the final count."""
        self._counts[text] += len(names)
        self._names[text] = [*self._names[text], *names[:3]][:3]

    def lines(self) -> list[str]:
        return [
            f"{text.replace('#', str(count), 1)} The first: {listing(self._names[text])}."
            for text, count in (+self._counts).items()
        ]


def _admitted(table: pd.DataFrame, genome: Genome, remarks: _Remarks) -> pd.DataFrame:
    """The tested variants that the standard allows, with its spelling of chromosomes and alleles.

    The Catalog rejects a whole file for a single row that breaks its rules.
    """
    table = table[table["CHISQ"].notna()]
    codes = genome.codes(table["CHROM"])
    if genome.autosomes == HUMAN:
        codes = codes.map(_NUMBERS).astype("str")
    effect, other = (table[name].str.upper() for name in ("EFFECT_ALLELE", "OTHER_ALLELE"))
    faults = {
        "with no chromosome or position that it knows": codes.isna() | (table["POS"] < 1),
        "whose alleles are not written in A, C, G and T": ~(effect + other).str.fullmatch(
            "[ACGT]+"
        ),
    }
    kept = np.ones(len(table), bool)
    for reason, fault in faults.items():
        remarks.add(f"GWAS-SSF leaves out # variants {reason}.", table["ID"][kept & fault])
        kept &= ~fault.to_numpy(bool)
    return table.assign(CHROM=codes, EFFECT_ALLELE=effect, OTHER_ALLELE=other)[kept]


def _variant_ids(table: pd.DataFrame, remarks: _Remarks) -> pd.Series:
    """The standard's IDs, CHROM_POS_REF_ALT. An ID is missing where REF is unknown."""
    reference, effect, other = table["reference"], table["EFFECT_ALLELE"], table["OTHER_ALLELE"]
    for doubt, outcome in [("assumed", "takes the other allele as REF"), ("unknown", "is NA")]:
        remarks.add(
            f"GWAS-SSF's variant_id {outcome} for # variants whose file does not "
            "say which allele is REF. Give --ref-allele effect, other or unknown.",
            table["ID"][reference == doubt],
        )
    alleles = (effect + "_" + other).where(reference == "effect", other + "_" + effect)
    ids = table["CHROM"] + "_" + table["POS"].astype("str") + "_" + alleles
    return ids.where(reference != "unknown")


def _of_trait(table: pd.DataFrame, trait: str, remarks: _Remarks) -> pd.DataFrame:
    """The standard's columns for one trait, for the variants that have an effect estimate."""
    effects = table[[f"BETA_{trait}", f"SE_{trait}", f"LOG10P_{trait}"]].to_numpy()
    known = np.isfinite(effects).all(axis=1) & (effects[:, 1] > 0)
    remarks.add(
        f"GWAS-SSF leaves out # variants that have no effect estimate for {trait}.",
        table["ID"][~known],
    )
    table, (beta, se, log10p) = table[known].reset_index(drop=True), effects[known].T
    columns = {
        "chromosome": table["CHROM"],
        "base_pair_location": table["POS"],
        "effect_allele": table["EFFECT_ALLELE"],
        "other_allele": table["OTHER_ALLELE"],
        "beta": beta,
        "standard_error": se,
        "effect_allele_frequency": table[f"EAF {trait}"].clip(0, 1),
        "p_value": _p_values(log10p),
        "variant_id": table["variant_id"],
        "rsid": table["ID"].where(table["ID"].str.fullmatch(r"rs\d+")),
        "n": table[f"N {trait}"].round().astype(int),
    }
    return pd.DataFrame(columns)


def _file_name(trait: str) -> str:
    """The ending of a trait's file, with percent codes for characters that a path may not allow."""
    safe = (char if char.isalnum() or char in "-_." else f"%{ord(char):02X}" for char in trait)
    return f"{''.join(safe)}.ssf.tsv"


def write_ssf(
    strips: Iterable[pd.DataFrame],
    prefix: Path,
    study: Study,
    scratch: Path | None,
    log: Callable[[str], None],
) -> list[Path]:
    """Write a file of the tested variants for each trait, and return the paths.

    The strips are those that `results_table` gives with `for_export`.
    """
    paths, remarks = [named(prefix, _file_name(trait)) for trait in study.traits], _Remarks()
    if study.genome.autosomes != HUMAN:
        log("GWAS-SSF numbers only human chromosomes, so these keep their own numbers and names.")
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(atomically(path, scratch)) for path in paths]
        for table in strips:
            table = table.assign(reference=study.reference.take(table.index.to_numpy()))
            table = _admitted(table, study.genome, remarks)
            table = table.assign(variant_id=_variant_ids(table, remarks) if len(table) else "")
            for file, trait in zip(files, study.traits, strict=True):
                append_rows(_of_trait(table, trait, remarks), file)
    for line in remarks.lines():
        log(line)
    return paths
