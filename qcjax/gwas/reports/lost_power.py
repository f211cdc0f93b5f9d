"""Telling the user when the null model's dependence costs the joint test its power.

For a binary trait with few cases, the dependence acts like a floor under the risk, which the data
can hardly tell from the intercept. The fit may then ascribe most cases to the dependence, and give
them almost no score. The test stays valid, but it no longer sees those cases.
"""

from collections.abc import Callable

import numpy as np

from qcjax.gwas.association.null.scores import Null

# An ordinary fit keeps over 0.95 of the information, and one that has lost its cases under half.
_LEAST_SHARE = 0.8


def log_lost_power(null: Null, traits: list[str], say: Callable[[str], None]) -> None:
    """Name each binary trait whose own score is poorly predicted by the joint model's scores.

    The share of its variance that they explain is the joint test's efficiency for an effect in the
    trait's own GLM. Other families are not judged, since their GLM may be the worse model.
    """
    if null.independent or null.repeated:
        return
    joint = null.raw_scores
    for name, glm, own in zip(traits, null.glms, null.glm_scores, strict=True):
        products = joint @ own
        share = products @ np.linalg.lstsq(joint @ joint.T, products)[0] / (own @ own)
        if glm.family.is_binary and share < _LEAST_SHARE:
            say(
                f"The joint test keeps only {share:.0%} of the information on {name}, since the "
                "null model ascribes many of its cases to the dependence among the traits. That "
                f"costs power, inflates BETA_{name}, and can pass for separation. Give "
                "--covariance independent, whose test still allows for the traits' correlation."
            )
