"""The numbers of cases and of controls who have a call, and their allele frequencies.

They are counted along with everyone's calls, before a null model is chosen. So they are the same
whichever null a variant gets, and a variant that is not tested has them too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from qcjax.arrays import EitherArray
from qcjax.design.sample import Sample
from qcjax.estimation.fitted_model import FittedModel
from qcjax.genotypes.on_device import Genotypes, flags_of, padded_width
from qcjax.genotypes.ploidy import Ploidy
from qcjax.gwas.association.variants.calls import Calls, calls_from, count_calls


class Statuses(NamedTuple):
    """Each binary trait's cases and then its controls, as sums and differences of sets of people.

    Every set costs a pass over the genotypes. So the controls are not a set of their own, but
    everyone less the cases and less any people who lack the trait.
    """

    #: The first set is everyone.
    sets: UInt32[EitherArray, "sets words"]
    signs: Float[EitherArray, "statuses sets"]

    @staticmethod
    def of(fitted: FittedModel, sample: Sample, size: int) -> "Statuses | None":
        """None if no trait is binary, or if the sample's `size` people have repeated measures."""
        binary = [family.is_binary for family in fitted.model.family.per_response()]
        if not any(binary) or sample.y.shape[1] != size:
            return None
        traits = sample.y[binary][:, np.argsort(sample.group_numbers()[:size])]
        sets, signs = [np.ones(size, bool)], np.zeros((len(traits), 2, 1 + 2 * len(traits)))
        for y, (cases, controls) in zip(traits, signs, strict=True):
            cases[len(sets)], controls[len(sets)], controls[0] = 1, -1, 1
            sets.append(y == 1)
            if (lacking := np.isnan(y)).any():
                controls[len(sets)] = -1
                sets.append(lacking)
        flags = np.array([flags_of(members, padded_width(size)) for members in sets])
        return Statuses(flags, np.vstack(list(signs[..., : len(sets)])))


def count_calls_and_cases(
    genotypes: Genotypes,
    ploidy: Ploidy,
    everyone: UInt32[Array, "words"],
    male: UInt32[Array, "words"] | None,
    statuses: Statuses | None,
) -> tuple[Calls, Float[Array, "variants statuses 2"] | None]:
    """`count_calls`, and for each status its number of calls and its effect allele's frequency."""
    if statuses is None:
        return count_calls(genotypes, ploidy, everyone, male), None
    among = everyone[None] if male is None else jnp.stack([everyone, male])
    each = genotypes.totals(jnp.concatenate(among[:, None] & statuses.sets))
    each = each.reshape(2, len(among), len(statuses.sets), -1)
    totals = jnp.sum(statuses.signs[..., None] * each[:, :, None], axis=3)
    by_status = calls_from(genotypes, ploidy, totals)
    # With dosages, the rounding of a difference could pass either end.
    counted = jnp.stack([by_status.size.T, by_status.alleles.frequency.T.clip(0, 1)], axis=2)
    return calls_from(genotypes, ploidy, each[:, :, 0]), counted
