"""The models of dependence within a group, and the names by which users ask for them.

`dependence.py` has the interface that they share.
"""

from collections.abc import Sequence

from qcjax.covariance.autoregressive import AR1
from qcjax.covariance.base import Covariance
from qcjax.covariance.components import ComponentSpec, VarianceComponents
from qcjax.covariance.exchangeable import CompoundSymmetry, Independent, RandomIntercept
from qcjax.covariance.markov import Markov
from qcjax.covariance.unstructured import Unstructured
from qcjax.errors import InputError, unknown

COVARIANCES: dict[str, type[Covariance]] = {
    structure.name: structure
    for structure in (RandomIntercept, AR1, CompoundSymmetry, Independent, Markov)
}
CovarianceSpec = str | Covariance | Sequence[ComponentSpec]


def make_covariance(covariance: CovarianceSpec) -> Covariance:
    """The structure that a user's `covariance` argument describes."""
    if isinstance(covariance, Covariance):
        return covariance
    if isinstance(covariance, list | tuple):
        return VarianceComponents(covariance)
    if isinstance(covariance, type):
        raise InputError(f"covariance needs an instance: write {covariance.__name__}().")
    if not isinstance(covariance, str):
        raise InputError(
            f"covariance cannot be a {type(covariance).__name__}. Give a name, or put matrices "
            "in a list: VarianceComponents([matrix])."
        )
    if covariance == Unstructured.name:
        # The data will give it its size.
        return Unstructured([[1.0]])
    if covariance not in COVARIANCES:
        raise unknown("covariance", covariance, [*COVARIANCES, Unstructured.name])
    return COVARIANCES[covariance]()
