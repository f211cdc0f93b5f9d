"""The pooled fits of effects: beside statsmodels, and under other sizes and neighbours."""

import dataclasses

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special
from second_device import second_device

import qcjax as qc
from qcjax.genotypes.on_device import Genotypes, packed, padded_width
from qcjax.gwas.association.glms.glm import Glm
from qcjax.gwas.association.glms.iteration import PlacedGlm
from qcjax.gwas.association.glms.pool import Layout
from qcjax.runtime.devices import Site
from qcjax.runtime.hardware import ACCELERATOR, CPU
from qcjax.runtime.settings import working

VARIANTS = 128


@dataclasses.dataclass
class Study:
    """A binary trait that some people lack, and variants from the rarest to the commonest."""

    people: int
    visits: int = 1
    covariates: int = 1

    def __post_init__(self):
        rng, n = np.random.default_rng(0), self.people
        visits = rng.integers(1, self.visits + 1, n) * (rng.random(n) < 0.9)
        self.subjects = np.repeat(np.arange(n), visits)
        rows = self.subjects.size
        self.x = np.vstack([np.ones(rows), rng.normal(size=(self.covariates, rows))])
        self.y = 1.0 * rng.binomial(1, special.expit(0.5 * self.x[1] - 1))
        frequencies = np.geomspace(3 / n, 0.5, VARIANTS)[:, None]
        g = rng.binomial(2, frequencies, (VARIANTS, n))
        # The first and last rows are carriers', since a search is likeliest to fail at the ends.
        g[:, self.subjects[[0, -1]]] = 1
        self.major = 2 * (np.arange(VARIANTS) % 2)
        g = np.abs(g - self.major[:, None])
        self.calls = np.full((VARIANTS, padded_width(n)), -9, np.int8)
        self.calls[:, :n] = np.where(rng.random(g.shape) < 0.02, -9, g)

    def effects(self, chosen=slice(None), device=None, dosages=False):
        site = Site([device or jax.devices("cpu")[0]])
        wanted = np.zeros(len(self.calls), bool)
        wanted[chosen] = True
        genotypes = Genotypes(self.calls.astype(np.float32) if dosages else packed(self.calls))
        with working(site):
            glm = Glm(qc.Bernoulli(), self.subjects, self.y, None, self.x, 0 * self.y).fitted()
            placed = PlacedGlm(glm, genotypes.width, site)
            return np.array(placed.iterated_effects(genotypes, wanted, self.major, wanted))

    def assert_maxima(self, found, chosen):
        for k in chosen:
            g = self.calls[k, self.subjects]
            called = g >= 0
            model = sm.GLM(self.y[called], np.vstack([g, self.x]).T[called], sm.families.Binomial())
            plain = model.fit()
            by_person = {"groups": self.subjects[called], "use_correction": False}
            robust = model.fit(cov_type="cluster", cov_kwds=by_person)
            beta, variance, dispersion = found[:, k]
            assert beta == pytest.approx(plain.params[0], abs=0.02 * plain.bse[0])
            assert np.sqrt(variance) == pytest.approx(plain.bse[0], rel=0.01)
            assert np.sqrt(variance * dispersion) == pytest.approx(robust.bse[0], rel=0.05)


@pytest.fixture(scope="module")
def study():
    return Study(1_001)


def test_each_fit_is_the_maximum_among_the_called(study):
    study.assert_maxima(study.effects(), range(40, VARIANTS, 7))


def test_a_fit_does_not_depend_on_the_others_in_its_pool(study):
    together = study.effects()
    assert np.isfinite(together).all()
    for chosen in ([0], [3, 50, 127], slice(1, None, 3)):
        np.testing.assert_array_equal(study.effects(chosen), together[:, chosen])


@pytest.mark.slow
def test_a_large_batch_gives_what_small_ones_do():
    study = Study(6_000)
    wanted = study.effects()
    study.calls, study.major = np.tile(study.calls, (9, 1)), np.tile(study.major, 9)
    np.testing.assert_allclose(study.effects(), np.tile(wanted, 9), rtol=1e-7)


def test_hard_calls_give_what_their_dosages_do(study):
    np.testing.assert_allclose(study.effects(dosages=True), study.effects(), rtol=1e-10)


def test_a_gpus_sizes_give_the_cpus_results(study):
    wanted = study.effects()
    with second_device() as device:
        found = study.effects(device=device)
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(20_000, 1, 10), (3_000, 4, 1)], ids=["large", "repeated"])
def test_variants_with_more_rows_than_the_smallest_pool(shape):
    study = Study(*shape)
    wanted = study.effects()
    study.assert_maxima(wanted, range(50, VARIANTS, 11))
    with second_device() as device:
        found = study.effects(device=device)
    np.testing.assert_allclose(found, wanted, rtol=1e-7)


@pytest.mark.parametrize("hardware", [CPU, ACCELERATOR])
@pytest.mark.parametrize("terms", [1, 12, 300])
@pytest.mark.parametrize("rows", [512, 4_608, 40_448, 500_224, 10**7])
def test_few_layouts_hold_any_variant(hardware, terms, rows):
    layouts = Layout.choices(hardware, rows, terms, VARIANTS)
    sizes = [layout.rows for layout in layouts]
    assert sizes == sorted(set(sizes)) and sizes[-1] >= rows and len(sizes) <= 5
    assert all(layout.fits >= 1 for layout in layouts)
