"""Deciding which LOCO group of the polygenic model to leave out for each tested chromosome.

Usually the chromosome's name decides. But the model may come from another file that names its
chromosomes differently, and leaving out the wrong one would silently weaken true signals. A
chromosome whose name means nothing to the model is therefore recognized from its genotypes.
"""

import numpy as np
import pandas as pd
from jaxtyping import Int
from scipy import special

from qcjax.errors import listing
from qcjax.genotypes.chromosomes import UNPLACED, Genome, is_numbered, spelled, whole_chromosome
from qcjax.genotypes.logs import Logger
from qcjax.genotypes.reader import Reader
from qcjax.genotypes.sampling import centred_calls, evenly_spaced
from qcjax.gwas.relatives.choosing import NOT_AUTOSOMES
from qcjax.gwas.relatives.polygenic import Polygenic

# A chromosome is recognized from up to this many of its variants.
_VARIANTS = 256
# The best group's evidence must be the first number times that of the next best, and must exceed
# what chance would give at the p-value that is the second.
_AHEAD, _BY_CHANCE = 1.5, 1e-4


def _by_name(model: Polygenic, name: str, genome: Genome) -> int | None:
    """The model's LOCO group for a chromosome of this name, or None if it has none."""
    # A model of another species may hold a chromosome 23, which this scan could take for X.
    codes = (genome.code(name), spelled(name), genome.code(whole_chromosome(name)))
    return next((model.chromosomes[code] for code in codes if code in model.chromosomes), None)


def _by_genotypes(
    model: Polygenic, reader: Reader, variants: Int[np.ndarray, "variants"]
) -> int | None:
    """The LOCO group that these variants belong to, or None if the evidence is not clear.

    Leaving a group out of the model gives back to the adjusted scores whatever that group's
    variants had explained. The change in the scores is therefore correlated far more with those
    variants, and with their neighbours in linkage disequilibrium, than with any others.
    """
    changes = model.scores[:-1] - model.scores[-1]
    changes = changes[:, np.linalg.norm(changes, axis=2).min(axis=0) > 0]
    if not changes.size or len(changes) < 2:
        return None
    changes /= np.linalg.norm(changes, axis=2, keepdims=True)
    evidence, count = np.zeros(len(changes)), 0
    for g, _ in centred_calls(reader, evenly_spaced(variants, _VARIANTS)):
        # Each variant's evidence is scaled to sum to 1 over the groups, so that one variant with a
        # strong effect on a trait cannot decide alone.
        squares = np.sum((changes @ g.T) ** 2, axis=1)
        evidence += np.sum(squares / squares.sum(axis=0), axis=1)
        count += len(g)
    if not count:
        return None
    *others, best = np.sort(evidence)
    chance = special.chdtri(count, _BY_CHANCE) / count * np.mean(others)
    return int(evidence.argmax()) if best > max(chance, _AHEAD * others[-1]) else None


def loco_groups_by_name(
    model: Polygenic,
    offered: pd.DataFrame,
    tested: pd.DataFrame,
    reader: Reader,
    genome: Genome,
    log: Logger,
) -> dict[str, int]:
    """The LOCO group for each chromosome name among the `tested` variants of one file.

    `offered` has all the file's variants. They serve as evidence even if they are not tested.
    """
    named = {name: _by_name(model, name, genome) for name in offered["CHROM"].unique()}
    loco_groups = {}
    # For the log: chromosomes that the model lacks, that nothing identifies, and that only their
    # genotypes identify.
    absent, unknown, recognized = [], [], []
    some_match = any(loco_group is not None for loco_group in named.values())
    all_numbered = all(map(is_numbered, model.chromosomes))
    for name in tested["CHROM"].unique():
        loco_group, code = named[name], genome.code(name)
        # Where the file and the model name chromosomes alike, the model simply lacks this one.
        alike = some_match or (all_numbered and (is_numbered(code) or code in NOT_AUTOSOMES))
        if loco_group is None and (code in UNPLACED or not alike):
            own = offered[offered["CHROM"] == name]
            own = own.index[~own["EFFECT_ALLELE"].str.contains(",")]
            if (loco_group := _by_genotypes(model, reader, own.to_numpy())) is not None:
                same = next(key for key, value in model.chromosomes.items() if value == loco_group)
                recognized.append(f"{name} as {same}")
            elif code not in NOT_AUTOSOMES:
                unknown.append(name)
        elif loco_group is None and code not in NOT_AUTOSOMES:
            absent.append(name)
        loco_groups[name] = model.whole if loco_group is None else loco_group
    if absent:
        log(f"The polygenic model has no variant on {listing(absent, 5)}, and leaves nothing out.")
    if recognized:
        log.warn(
            "The polygenic model names its chromosomes differently. Judging by the genotypes, it "
            f"knows {listing(recognized, 5)}, so that is what was left out. To be certain, give "
            "the chromosomes the same names in both files."
        )
    if unknown:
        log.warn(
            f"Nothing is left out of the polygenic model for chromosome {listing(unknown, 5)}, "
            f"which matches none of the model's ({listing(model.chromosomes, 3)}). If the model "
            "holds these variants or their neighbours, their signals and effects are too weak. "
            "Give them the model's chromosome names, in a .bed, .pgen or .bgen file."
        )
    return loco_groups
