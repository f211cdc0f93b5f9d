"""What a variant's calls tell by themselves, before any null model is chosen for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, UInt32

from qcjax.genotypes.on_device import Genotypes
from qcjax.genotypes.ploidy import Alleles, Ploidy, count_alleles


class Calls(NamedTuple):
    #: The number of people who have a call, and their mean genotype.
    size: Float[Array, "variants"]
    mean: Float[Array, "variants"]
    alleles: Alleles
    #: Whether each variant has whole-number calls, and not dosages.
    hard: Bool[Array, "variants"]


def count_calls(
    genotypes: Genotypes,
    ploidy: Ploidy,
    everyone: UInt32[Array, "words"],
    male: UInt32[Array, "words"] | None,
) -> Calls:
    """Count each variant's calls and alleles. `male` flags the males, if they matter."""
    sets = everyone[None] if male is None else jnp.stack([everyone, male])
    return calls_from(genotypes, ploidy, genotypes.totals(sets))


def calls_from(genotypes: Genotypes, ploidy: Ploidy, totals: Float[Array, "2 sets *any"]) -> Calls:
    """`count_calls`, given the `Genotypes.totals` of everyone, and then of any males."""
    size, total = totals[:, 0]
    mean = total / jnp.maximum(size, 1)
    males = totals[:, 1] if totals.shape[1] > 1 else jnp.zeros_like(totals[:, 0])
    return Calls(size, mean, count_alleles(ploidy, size, mean, *males), genotypes.are_hard_calls())
