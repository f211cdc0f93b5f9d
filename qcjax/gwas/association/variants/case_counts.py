"""The numbers of cases and of controls who have a call, and their allele frequencies.

They are counted along with everyone's calls, before a null model is chosen. So they are the same
whichever null a variant gets, and a variant that is not tested has them too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from qcjax.arrays import EitherArray
from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.genotypes.on_device import Genotypes, flags_of, padded_width
from qcjax.genotypes.ploidy import Ploidy, count_alleles
from qcjax.gwas.association.variants.calls import Calls, count_calls


class Statuses(NamedTuple):
    """Each binary trait's cases and then its controls, as sums and differences of sets of people.

    Every set costs a pass over the genotypes. So the controls are not a set of their own, but
    everyone less the cases and less any people who lack the trait.
    """

    sets: UInt32[EitherArray, "sets words"]
    #: The first column is for everyone.
    signs: Float[EitherArray, "statuses sets+1"]

    @staticmethod
    def of(fitted: FittedModel, sample: Sample, size: int) -> "Statuses | None":
        """None if no trait is binary, or if the sample's `size` people have repeated measures."""
        binary = [family.is_binary for family in fitted.model.family.per_response()]
        if not any(binary) or sample.y.shape[1] != size:
            return None
        traits = sample.y[binary][:, np.argsort(sample.group_numbers()[:size])]
        sets, signs = [], np.zeros((len(traits), 2, 1 + 2 * len(traits)))
        for y, (cases, controls) in zip(traits, signs, strict=True):
            sets.append(y == 1)
            cases[len(sets)], controls[len(sets)], controls[0] = 1, -1, 1
            if (lacking := np.isnan(y)).any():
                sets.append(lacking)
                controls[len(sets)] = -1
        flags = np.array([flags_of(members, padded_width(size)) for members in sets])
        return Statuses(flags, np.vstack(signs[..., : 1 + len(sets)]))


def count_calls_and_cases(
    genotypes: Genotypes,
    ploidy: Ploidy,
    everyone: UInt32[Array, "words"],
    male: UInt32[Array, "words"] | None,
    statuses: Statuses | None,
    together: bool,
) -> tuple[Calls, Float[Array, "variants statuses 2"] | None]:
    """`count_calls`, and for each status its number of calls and its effect allele's frequency."""
    calls = count_calls(genotypes, ploidy, everyone, male)
    if statuses is None:
        return calls, None

    def totals(people: UInt32[Array, "words"]) -> Float[Array, "2 statuses variants"]:
        sets = jnp.asarray(statuses.sets) & people
        if together:
            each = jnp.stack(jax.vmap(genotypes.totals)(sets), axis=1)
        else:
            # Within a compiled loop, a CPU takes five to ten times as long over these sums.
            each = jnp.array([genotypes.totals(members) for members in sets])
        each = jnp.concatenate([jnp.array([genotypes.totals(people)]), each])
        return jnp.sum(statuses.signs[:, :, None, None] * each, axis=1).swapaxes(0, 1)

    size, total = totals(everyone)
    males = jnp.zeros((2, *size.shape)) if male is None else totals(male)
    frequency = count_alleles(ploidy, size, total / jnp.maximum(size, 1), *males).frequency
    # With dosages, the rounding of a difference could pass either end.
    return calls, jnp.stack([size.T, frequency.T.clip(0, 1)], axis=2)
