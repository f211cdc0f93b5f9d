"""Noticing that a trait's variance differs between genetic groups that the null model lacks.

Then the score of a variant that is commoner in the noisier group varies more than the test assumes,
and that of others less. The median statistic stays right while the tail grows. In the p-values that
looks just like real signal, so the variances are checked directly.
"""

import numpy as np
import pandas as pd
from scipy import special

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.sampling import centred_calls, evenly_spaced
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null.adjustments import residuals

_VARIANTS, _FEWEST, _CALLED = 256, 100, 0.9
# The variances' errors count if their median square is this multiple of what chance would give.
_CLEAR = 2.0


def variance_error(scanner: Scanner, variants: list[pd.DataFrame], genome: Genome) -> float:
    """The typical relative error in the variance of a variant's score, for the worst trait.

    It is 0 unless it is clearly beyond chance. Medians keep a few true signals from counting.
    """
    null, model = scanner.null, scanner.polygenic
    scores = null.scores if model is None else null.with_polygenic(model, model.whole).scores
    assumed = null.score_sd**2 / np.vecdot(null.score_sd, null.score_sd)[:, None]
    gaps = scores**2 / np.vecdot(scores, scores)[:, None] - assumed
    assumed, gaps, covariates = (a.astype(np.float32) for a in (assumed, gaps, null.covariates))
    total, errors, chance = sum(map(len, variants)), [], []
    for reader, table in zip(scanner.readers, variants, strict=True):
        some = table.iloc[evenly_spaced(np.arange(len(table)), -(-_VARIANTS * len(table) // total))]
        usable = (genome.codes(some["CHROM"]) != "X") & ~some["EFFECT_ALLELE"].str.contains(",")
        for g, calls in centred_calls(reader, some.index[usable].to_numpy(), 0.02):
            known = ~np.isnan(calls)
            g, known = (rows[known.mean(axis=1) >= _CALLED] for rows in (g, known))
            squares = known * residuals(g, covariates) ** 2
            variance = squares @ assumed.T + 1e-20
            squares -= known * squares.mean(axis=1, keepdims=True, where=known)
            errors += list((squares @ gaps.T / variance).astype(float) ** 2)
            chance += list(squares**2 @ gaps.T**2 / variance.astype(float) ** 2 + 1e-20)
    if len(errors) < _FEWEST:
        return 0.0
    multiple = np.median(np.divide(errors, chance), axis=0) / special.chdtri(1, 0.5)
    excess = np.where(multiple > _CLEAR, (multiple - 1) * np.median(chance, axis=0), 0)
    return float(np.sqrt(excess.max()))
