"""The results of a scan of genes: its tables, its plots and its files."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qcjax.errors import counted
from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.ploidy import per_allele
from qcjax.gwas.association.variants.score_test import Found
from qcjax.gwas.cohort.assembly import Variables
from qcjax.gwas.genes.block import LABELS
from qcjax.gwas.genes.matching import Genes
from qcjax.gwas.genes.tails import cauchy_combination
from qcjax.gwas.reports import statistics
from qcjax.gwas.reports.destination import Destination
from qcjax.gwas.reports.files import named, write_tsv
from qcjax.gwas.reports.log import Log, log_inflation
from qcjax.gwas.reports.result import results_table
from qcjax.regression.longitudinal import Fit
from qcjax.regression.multivariate import MultivariateFit
from qcjax.tables.writing import atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The files of results, after the prefix.
ENDINGS = ("tsv", "genes.tsv", "log", "manhattan.png", "qq.png")
# A variant's columns that mean nothing for a mask.
_UNUSED = ["CHISQ", "LRT_CHISQ", "LRT_LOG10P", "INFO"]


def _widest(table: pd.DataFrame) -> pd.DataFrame:
    """Each gene's last row, if that has a burden test."""
    return table.drop_duplicates("GENE", keep="last").dropna(subset="BURDEN_LOG10P")


@dataclasses.dataclass(frozen=True, repr=False)
class GeneScan:
    """The result of `scan_genes`. Printing it shows the log.

    Attributes:
        table: a data frame with a row for each gene, mask and frequency cut-off. A gene's rows end
            with its widest mask. `BURDEN_LOG10P` and `SKAT_LOG10P` are -log10 of the p-values of
            the two joint tests, `LOG10P` combines them, and `GENE_LOG10P` combines all of the
            gene's rows. Each trait has the burden's effect, such as `BETA_<trait>`.
        null: the fit without any variant: a `Fit` for one trait, or else a `MultivariateFit`.
        threshold: the p-value below which a gene counts as a hit.
        log: the lines that say what was read, matched, dropped and found.
        files: the paths that were written, with the results first. It is empty without `out`.
        heritability: with `related=True`, a series with each trait's heritability, on the scale of
            its null scores. Otherwise None.

    Examples:
        >>> import numpy as np
        >>> import qcjax as qc
        >>> rng = np.random.default_rng(0)
        >>> genotypes = rng.binomial(2, 0.006, (1_000, 20))
        >>> people = {"y": genotypes[:, :10].sum(axis=1) + rng.normal(size=1_000)}
        >>> sets = {"A": [f"v{k}" for k in range(1, 11)], "B": [f"v{k}" for k in range(11, 21)]}
        >>> found = qc.scan_genes(genotypes, people, "y:gaussian", set_list=sets)
        >>> found.hits["GENE"].tolist()
        ['A']
        >>> figure = found.manhattan()
    """

    table: pd.DataFrame
    null: Fit | MultivariateFit
    threshold: float
    log: tuple[str, ...]
    files: tuple[Path, ...]
    heritability: pd.Series | None = None

    def __repr__(self) -> str:
        return "\n".join(self.log)

    @property
    def genes(self) -> pd.DataFrame:
        """A row for each gene: its combined `LOG10P`, and the mask and cut-off of its best row."""
        table = self.table
        best = table["LOG10P"].fillna(-1).groupby(table["GENE"], sort=False).idxmax()
        rows = table.loc[best].reset_index(drop=True)
        tested = rows["LOG10P"].notna()
        return rows[["GENE", "CHROM", "POS"]].assign(
            LOG10P=rows["GENE_LOG10P"],
            BEST_MASK=rows["MASK"].where(tested),
            BEST_MAX_AF=rows["MAX_AF"].where(tested),
        )

    @property
    def hits(self) -> pd.DataFrame:
        """The rows of `genes` that pass `threshold`."""
        genes = self.genes
        return genes[genes["LOG10P"] >= -np.log10(self.threshold)]

    @property
    def inflation(self) -> float:
        """The genomic inflation factor, lambda, of the burden tests of the genes' widest masks.

        A Cauchy combination is exact only in its tail, so its median would be no guide.
        """
        rows = _widest(self.table)
        return statistics.inflation(rows["BURDEN_LOG10P"], statistics.degrees_of_freedom(rows))

    def manhattan(self) -> "Figure":
        """Draw each gene's combined -log10 p-value against its position, and name the hits.

        Returns:
            A Matplotlib figure.
        """
        from qcjax.plots.scans import manhattan

        hits = self.hits.rename(columns={"GENE": "ID"})
        return manhattan(self.genes, hits, self.threshold, nouns=("gene", "gene"))

    def qq(self) -> "Figure":
        """Draw the genes' sorted -log10 p-values against those that are expected with no effects.

        Returns:
            A Matplotlib figure.
        """
        from qcjax.plots.scans import qq

        return qq(self.genes["LOG10P"], self.inflation, "Burden tests' inflation factor")


def _in_order(labels: pd.DataFrame, genes: Genes) -> np.ndarray:
    """The order of the rows: by gene, then from the narrowest mask to the widest, then by cut-off.

    A mask's width is its number of variants. Ties go by domain, and by the number of categories.
    """
    part, mask, variants = labels["part"], labels["mask"], labels["variants"]
    categories = np.array([np.inf if each is None else len(each) for each in genes.masks.values()])
    keys = [
        pd.factorize(genes.parts["GENE"])[0][part],
        variants.groupby(part).transform("max"),
        part,
        variants.groupby([part, labels["domain"], mask]).transform("max"),
        labels["domain"] < 0,
        categories[mask],
    ]
    # The sort is stable, and each mask's rows came together and by cut-off.
    return np.lexsort(keys[::-1])


def genes_table(
    found: Found, genes: Genes, cutoffs: tuple[float, ...], variables: Variables, genome: Genome
) -> pd.DataFrame:
    """The table of the results file, from the results of all the blocks."""
    labels = pd.DataFrame(found["labels"], columns=LABELS)
    prefixes = [f"{domain}." for domain in genes.domains] + [""]
    names = np.array([[prefix + mask for mask in genes.masks] for prefix in prefixes], object)
    table = genes.parts.iloc[labels["part"]].reset_index(drop=True)
    burden = results_table(table[["CHROM"]], found, variables, for_export=False)
    burden = per_allele(burden, genome).drop(columns=["CHROM", *_UNUSED])
    both = np.r_[burden["LOG10P"], found["skat"]]
    gene = np.tile(pd.factorize(table["GENE"])[0], 2)
    table = table.assign(
        MASK=pd.Series(names[labels["domain"], labels["mask"]], dtype="str"),
        MAX_AF=np.array(cutoffs)[labels["cutoff"]],
        N_VARIANTS=labels["variants"],
        N_COLLAPSED=labels["collapsed"],
        MAC=found["alleles"].round(3),
        BURDEN_LOG10P=burden.pop("LOG10P"),
        SKAT_LOG10P=found["skat"],
        LOG10P=cauchy_combination(both, np.tile(np.arange(len(table)), 2)),
        GENE_LOG10P=cauchy_combination(both, gene)[gene[: len(table)]],
        NOTE=burden.pop("NOTE").mask(labels["variants"] == 0, "NO_VARIANTS"),
    )
    burden.columns = burden.columns.str.replace("^LOG10P_", "BURDEN_LOG10P_", regex=True)
    return table.join(burden).iloc[_in_order(labels, genes)].reset_index(drop=True)


def log_genes(result: GeneScan, related: bool, log: Log) -> None:
    """Log the counts, the inflation factor and the hits."""
    table, genes, hits = result.table, result.genes, result.hits
    notes = ", ".join(f"{count} {note}" for note, count in table["NOTE"].value_counts().items())
    log(
        f"Tested {genes['LOG10P'].count()} of {counted(len(genes), 'gene')}, in "
        f"{table['LOG10P'].count()} of {len(table)} rows. Notes: {notes or 'none'}."
    )
    if not table["LOG10P"].count():
        log.warn(
            "No gene could be tested, since no mask has enough minor alleles within the cut-offs. "
            "In a small cohort, raise --max-af."
        )
        return
    log(f"Genomic inflation factor (lambda) of the widest burden tests: {result.inflation:.3f}")
    strongest = hits.nlargest(10, "LOG10P")["GENE"]
    names = f": {', '.join(strongest)}{' and others' * (len(hits) > 10)}" if len(hits) else ""
    have = "1 gene has" if len(hits) == 1 else f"{len(hits)} genes have"
    log(f"{have} p < {result.threshold:g}{names}.")
    log(
        "Effects are those of carrying a minor allele of the mask. "
        + ("They allow for relatives." if related else "Samples are assumed unrelated.")
    )
    if not related:
        widest = _widest(table)
        log_inflation(result.inflation, len(widest), statistics.degrees_of_freedom(widest), log)


def write_genes(result: GeneScan, destination: Destination, log: Log) -> tuple[Path, ...]:
    """Write all the files, and return their paths."""
    if (prefix := destination.prefix) is None:
        return ()
    files = table, genes, _, *plots = tuple(named(prefix, ending) for ending in ENDINGS)
    for figure, path in zip((result.manhattan(), result.qq()), plots, strict=True):
        with atomically(path, destination.parts) as file:
            figure.savefig(file, format="png")
    write_tsv([result.genes], genes, destination.parts)
    destination.write_log(result.null, log)
    # The results are written last, so if they exist, all the other files do too.
    write_tsv([result.table], table, destination.parts)
    log(f"Wrote {', '.join(map(str, files))}")
    return files
