"""Noticing that a trait's variance differs between genetic groups that the null model lacks.

If it does, the score of a variant that is commoner in the noisier group varies more than the test
assumes, and the scores of other variants vary less. The median statistic, and so the inflation
factor, stays right while the tail grows. In the p-values that looks just like real signal. So the
assumed variances are compared directly with the sandwich estimates, on a sample of variants.
"""

import numpy as np
import pandas as pd
from scipy import special

from qcjax.genotypes.chromosomes import Genome
from qcjax.genotypes.sampling import centred_calls, evenly_spaced
from qcjax.gwas.association.block import Scanner
from qcjax.gwas.association.null.adjustments import residuals

# About this many variants are read, and nothing is concluded unless the second number are usable.
_VARIANTS, _FEWEST = 256, 100
# A variant is usable if it has this minor allele frequency, and this share of people with a call.
_LEAST_FREQUENCY, _LEAST_CALL_RATE = 0.02, 0.9
# The variances' errors count if their median square is this multiple of what chance would give.
_CLEAR = 2.0


def variance_error(scanner: Scanner, variants: list[pd.DataFrame], genome: Genome) -> float:
    """The typical relative error in the variance of a variant's score, for the worst trait.

    It is 0 unless it is clearly beyond chance. Medians over the variants are used, so that a few
    true signals do not count. X is skipped, since it may be tested against another null model.
    """
    null, model = scanner.null, scanner.polygenic
    scores = null.scores if model is None else null.with_polygenic(model, model.whole).scores
    # Each person's share of a trait's variance as the test assumes it, and how far the share of
    # their squared score is from that.
    assumed = null.score_sd**2 / np.vecdot(null.score_sd, null.score_sd)[:, None]
    gaps = scores**2 / np.vecdot(scores, scores)[:, None] - assumed
    assumed, gaps, covariates = (a.astype(np.float32) for a in (assumed, gaps, null.covariates))
    total = sum(map(len, variants))
    # For each variant and trait: the squared relative error, and its expectation under chance.
    errors, chance = [], []
    for reader, table in zip(scanner.readers, variants, strict=True):
        some = table.iloc[evenly_spaced(np.arange(len(table)), -(-_VARIANTS * len(table) // total))]
        usable = (genome.codes(some["CHROM"]) != "X") & ~some["EFFECT_ALLELE"].str.contains(",")
        for g, calls in centred_calls(reader, some.index[usable].to_numpy(), _LEAST_FREQUENCY):
            known = ~np.isnan(calls)
            g, known = (rows[known.mean(axis=1) >= _LEAST_CALL_RATE] for rows in (g, known))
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
