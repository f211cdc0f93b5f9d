"""Effects and their errors: in each trait's own GLM, and in the joint model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcjax.gwas.association.glms.iteration import TOLERANCE, iterate
from qcjax.gwas.association.null.kin import Related
from qcjax.gwas.association.null.scores import Null
from qcjax.gwas.association.variants.products import VARIANTS

# With this many carriers of a normal trait, their own squares count as much as the smooth model.
_CARRIERS = 100
# From this spread in eta, a variant moves an ordinal's cuts or the share of excess zeros.
_LARGE = 0.1


class Moments(NamedTuple):
    """The first axis runs over variants, and any other over traits."""

    size: np.ndarray
    mean: np.ndarray
    #: Of 0, 1 and 2 minor alleles.
    shares: np.ndarray
    #: The share of the genotype's variation that the adjustments explain.
    explained: np.ndarray
    score: np.ndarray
    covariance: np.ndarray
    joint_information: np.ndarray
    #: The GLMs' score, expected and observed information, and two variances of that score.
    own: np.ndarray
    information: np.ndarray
    observed: np.ndarray
    smooth: np.ndarray
    sandwich: np.ndarray
    #: For a unit of residual variation: what the adjustments beyond the user's covariates explain,
    #: and the square of the mean genotype of those who have the trait.
    surplus: np.ndarray
    offset: np.ndarray
    #: See `Called`.
    moved: np.ndarray
    #: The score that tests each trait alone, and its variance. See `Null.tests_glms`.
    alone: np.ndarray
    alone_variance: np.ndarray
    related: Related | None = None

    def take(self, rows: np.ndarray, traits: list[int]) -> "Moments":
        """Of some variants and some traits."""
        taken = {}
        for name, values in zip(self._fields[:-1], self[:-1], strict=True):
            by_trait = 0 if name == "shares" else np.ndim(values) - 1
            taken[name] = np.asarray(values)[np.ix_(rows, *[np.array(traits)] * by_trait)]
        related = self.related and Related(*(part[rows][:, traits] for part in self.related))
        return Moments(**taken, related=related)


class _Estimates(NamedTuple):
    beta: np.ndarray
    se: np.ndarray
    #: The error over that of one step from the null.
    narrowing: np.ndarray


def ramp(values: np.ndarray, start: float, end: float) -> np.ndarray:
    """0 up to `start` and 1 from `end`. Passing between two methods this way leaves no jump."""
    return np.clip((values - start) / (end - start), 0, 1)


def _blend(quick: np.ndarray, exact: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.where(weight < 1, quick + weight * (exact - quick), exact)


def _glm_effects(
    null: Null, m: Moments, genotypes: Callable[[np.ndarray], np.ndarray]
) -> _Estimates:
    """One step with a second-order correction; or iteration, where that could be off."""
    gaps = np.arange(3) - (m.shares @ np.arange(3))[:, None]
    second, third, fourth = (np.vecdot(m.shares, gaps**power)[:, None] for power in (2, 3, 4))
    skew = np.where(m.mean[:, None] > 1, -third, third) / second
    subjects = m.size[:, None] * null.observed / null.size
    carriers = subjects * second**2 / fourth
    curve, growth, bend, noise = np.array([glm.shape for glm in null.glms]).T
    repeated = np.array([np.any(np.diff(glm.subjects) == 0) for glm in null.glms])

    information = m.information * null.scale**2
    step = m.own / m.observed / null.scale
    # A rare variant's sandwich rests on a few squares, so the smooth model steadies it. Both are
    # taken at the null, and lose what the variant explains.
    trust = carriers / (carriers + _CARRIERS * np.maximum(null.kurtosis - 1, 2) / 2)
    smooth = np.maximum(m.smooth - m.own**2 / subjects, 0.01 * m.smooth) / m.information
    seen = np.maximum(m.sandwich - m.own**2 / carriers, 0) / m.information
    # A single yes or no has no room for overdispersion.
    fixed = np.array([glm.family.name == "bernoulli" for glm in null.glms]) & ~repeated

    def dispersion() -> np.ndarray:
        return np.where(fixed, 1, smooth + trust * (seen - smooth))

    bent = np.clip((2 * growth - curve) * skew * step, -0.5, 0.5)
    beta = step * np.divide(np.log1p(bent), bent, out=np.ones_like(bent), where=bent != 0)
    variance = np.exp(-np.clip(growth * skew * beta, -1, 1)) / information
    # The effect itself changes the carriers' variance, and that is no overdispersion.
    seen *= np.exp(-np.clip((2 * curve - growth) * skew * beta, -1, 1))

    # The step's relative error: from curvature that the correction misses, and from residuals
    # that were taken without the GLM's weights.
    reach, se = np.abs(step) * bend * np.sqrt(fourth / second), np.sqrt(dispersion() * variance)
    doubt = reach * (reach / 6 + (carriers**-0.5 + np.abs(m.explained[:, None]) ** 0.5 / 2) / 2)
    doubt += noise * reach * carriers**-0.5 + (m.observed / m.information - 1) ** 2 + m.offset
    doubt += (null.unevenness + noise**2) * ((null.n_fixed + 1) / m.size + np.abs(m.surplus))[
        :, None
    ]
    doubt += repeated * np.abs(m.surplus[:, None])
    strain = np.max([doubt * np.abs(step) / (TOLERANCE * se), doubt / 0.1, reach / 0.3], axis=0)
    # The step fades out as its error passes the tolerance, so the blend stays within that.
    weight = np.nan_to_num(ramp(strain, 1, 2), nan=1)
    needed = weight > 0
    strict = (m.moved > TOLERANCE * se) | (second * (1 - m.size[:, None] / null.size) > 0.001)

    waiting = np.flatnonzero(needed.any(axis=1))
    for start in range(0, waiting.size, VARIANTS):
        some = waiting[start : start + VARIANTS]
        calls = genotypes(some)
        for j, glm in enumerate(null.glms):
            if (rows := some[needed[some, j]]).size:
                own = calls if rows.size == some.size else calls[needed[some, j]]
                found = iterate(glm, own, 2 * (m.mean[rows] > 1), strict[rows, j])
                for values, exact in zip((beta, variance, seen), found.T, strict=True):
                    values[rows, j] = _blend(values[rows, j], exact, weight[rows, j])
    variance, bread = np.where(np.isinf(variance), 1 / information, variance), np.ones(len(curve))
    for j, glm in enumerate(null.glms):
        if glm.has_moving_nuisance:
            # Off their model, the expected information of these families is no guide.
            bread[j] = 1 / max(1 - glm.shortfall.sum() / glm.null.weight.sum(), 0.1)
            # Only a large and clear effect moves the nuisance parameters enough to matter.
            spread = np.abs(beta[:, j] * glm.shape.bend) * np.sqrt(second[:, 0])
            whole = ramp(spread, 0.5 * _LARGE, _LARGE) * ramp(carriers[:, j], 25, 50)
            whole *= ramp(m.own[:, j] ** 2 / m.smooth[:, j], 7, 9)
            for row in np.flatnonzero(whole > 0):
                if found := glm.with_variant(genotypes(np.array([row]))[0]):
                    for values, exact in zip((beta, variance), found, strict=True):
                        values[row, j] += whole[row] * (exact - values[row, j])
    return _Estimates(
        beta, bread * np.sqrt(dispersion() * variance), np.sqrt(variance * information)
    )


def _among_relatives(null: Null, m: Moments, glm: _Estimates) -> tuple[Moments, _Estimates]:
    """The adjusted scores move each effect by a step, which shrinks as the information grows."""
    assert m.related is not None
    share, own, error = m.related
    # The GLMs keep more of the genotype's variation than the adjusted scores do.
    more, unit = 1 + m.surplus[:, None], m.information * null.scale
    beta = glm.beta + (own * more - m.own) / unit * np.minimum(glm.narrowing, 1) ** 2
    # Where the covariates all but decide the trait, the carriers' scores show far less variance
    # than the GLM knows of, and the error must grow as the GLM's own does.
    shortfall = glm.se / (np.sqrt(m.smooth) / unit * glm.narrowing)
    se = error * more / unit * glm.narrowing * np.fmax(shortfall / 1.1, 1)
    covariance = m.covariance / (share[:, :, None] * share[:, None])
    return (
        m._replace(score=m.score / share, covariance=covariance, own=own * more),
        glm._replace(beta=beta, se=se),
    )


def effects(
    null: Null, m: Moments, genotypes: Callable[[np.ndarray], np.ndarray]
) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        glm = _glm_effects(null, m, genotypes)
        if m.related is not None:
            m, glm = _among_relatives(null, m, glm)
    beta, se = glm.beta, glm.se
    if not null.independent:
        roots = np.sqrt(np.maximum(m.information, 1e-100))
        inverse = np.linalg.inv(m.joint_information)
        step = np.matvec(inverse, m.score) / null.scale
        se = np.sqrt(np.einsum("vjk,vkl,vjl->vj", inverse, m.covariance, inverse)) / null.scale
        # The joint step is a multiple of the GLM's step, plus what the other traits add. The first
        # takes the GLM's converged value, and the second shrinks as the information grows.
        multiple = np.einsum("vjk,kj->vj", inverse, null.mixing) * roots**2
        others = step - multiple * m.own / roots**2 / null.scale
        beta = multiple * glm.beta + others * np.minimum(glm.narrowing, 1)
        se = se * glm.narrowing
    return {"beta": beta, "se": se, "glm_beta": glm.beta, "glm_se": glm.se}
