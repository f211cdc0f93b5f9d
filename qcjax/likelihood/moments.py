"""The means and variances of the responses, for a caller's (groups, slots) arrays."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jaxtyping import Float

from qcjax.arrays import cast
from qcjax.covariance.base import Covariance
from qcjax.covariance.random_effects import RandomEffects
from qcjax.distribution.tilted import Moments, response_moments
from qcjax.families.base import Family
from qcjax.likelihood.arguments import Arranged, arrange
from qcjax.likelihood.kernel import fixed_rule
from qcjax.runtime.meshes import array_entry

# The fewest nodes for each effect, by the number of effects. An average over the prior has no data
# to adapt its nodes to, so it needs more of them than a likelihood does.
_FEWEST_NODES = {1: 65, 2: 31, 3: 15}


@array_entry
def group_moments(
    family: Family | Sequence[Family],
    covariance: Covariance,
    eta: Any,
    mask: Any,
    *,
    random: RandomEffects | None = None,
    z: Any = None,
    nodes: int = 1,
    **more: Any,
) -> Moments:
    """The mean and variance of each response, (groups, slots), over any random effects."""

    def moments(part: Arranged, z: Float[Array, "effects slots groups"] | None) -> Moments:
        if z is None:
            groups = part.distribution().given
            return response_moments(groups.family, groups.eta, groups.marginal())
        rule = cast(fixed_rule(max(nodes, _FEWEST_NODES[len(z)])), z.dtype)
        return part.distribution(random, z, rule).moments()[0]

    arranged = arrange(family, covariance, eta, mask, **more)
    return Moments(*map(arranged.shown, arranged.run(moments, arranged.effects(random, z))))
