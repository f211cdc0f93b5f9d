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
    size, total = genotypes.totals(everyone)
    mean = total / jnp.maximum(size, 1)
    males = (jnp.zeros_like(size),) * 2 if male is None else genotypes.totals(male)
    return Calls(size, mean, count_alleles(ploidy, size, mean, *males), genotypes.are_hard_calls())
