"""The polygenic model's kernels against dense algebra, under the schedules of different devices."""

import contextlib
import dataclasses

import jax
import numpy as np
import pytest
from second_device import launches, no_implicit_transfers, second_device

from qcjax.datasets.sibships import Sibships
from qcjax.genotypes.in_memory import ArrayReader
from qcjax.gwas.relatives import choosing, close, kinship
from qcjax.gwas.relatives.ancestry import ancestry_components
from qcjax.gwas.relatives.kinship import Kinship
from qcjax.gwas.relatives.polygenic import fit_polygenic
from qcjax.gwas.relatives.system import System
from qcjax.runtime.compiled import fetch
from qcjax.runtime.devices import Site
from qcjax.runtime.hardware import ACCELERATOR, CPU, described_as
from qcjax.runtime.settings import working
from qcjax.runtime.transfers import to_host

# There are two slabs of variants, the second of them nearly empty.
COUNT = 2_100
LOCO_GROUPS = np.arange(COUNT) * 5 // COUNT


def ignore(_):
    pass


@contextlib.contextmanager
def schedule(name):
    """A site, in use. "streamed" is two devices with short batches and no room for genotypes."""
    with contextlib.ExitStack() as stack:
        devices = jax.devices("cpu")[: 2 if name == "streamed" else 1]
        if name == "gpu":
            devices = [stack.enter_context(second_device())]
        else:
            stack.enter_context(no_implicit_transfers())
        if name == "streamed":
            small = dataclasses.replace(
                ACCELERATOR, tile_cells=3 * CPU.tile_cells, resident_bytes=1
            )
            for device in devices:
                stack.enter_context(described_as(device, small))
        with working(site := Site(devices)):
            yield site


def genotypes(people):
    """Families of four in two populations, with missing calls and a variant that does not vary."""
    rng = np.random.default_rng(0)
    frequency, families = rng.uniform(0.2, 0.8, COUNT), Sibships.of(people // 2, 4, 0.3)
    halves = [families.genotypes(rng, frequency + rng.uniform(-0.15, 0.15, COUNT)) for _ in "ab"]
    g = np.where(rng.random((COUNT, people)) < 0.02, np.nan, np.hstack(halves))
    g[7] = 1
    return g


def standardized(g):
    x = np.nan_to_num(g - np.nanmean(g, axis=1, keepdims=True))
    return x / np.maximum(x.std(axis=1, keepdims=True), 1e-9)


def read(g, site):
    choice = choosing.Choice([np.arange(COUNT)], [LOCO_GROUPS], {str(k): k for k in range(5)})
    return Kinship.read(choice, [ArrayReader(g.T, columns=np.arange(g.shape[1]))], site, ignore)


# The larger cohort has three batches of three strips, of which the last is all padding.
@pytest.mark.parametrize(("name", "size"), [("cpu", 200), ("streamed", 3_100)])
def test_products_with_kinship(name, size):
    g, rng = genotypes(size), np.random.default_rng(1)
    x, vectors, groups = standardized(g), rng.normal(size=(16, size)), np.arange(16) % 6
    with schedule(name) as site, launches() as seen:
        found = read(g, site)
        products = to_host(found.times(found.stack(vectors), groups))
        grams = found.grams(vectors[:3])
    kept = (np.c_[:6] != LOCO_GROUPS) & x.any(axis=1)
    weights, loadings = kept / kept.sum(axis=1, keepdims=True), vectors @ x.T
    np.testing.assert_allclose(products[:, :size], loadings * weights[groups] @ x, atol=1e-4)
    wanted = loadings[:3] * weights[:, None] @ loadings[:3].T
    np.testing.assert_allclose(grams, wanted, atol=1e-5 * size)
    assert not products[:, size:].any()
    used = {device for kernel, devices in seen if kernel == "slab_times" for device in devices}
    assert len(used) == len(site.devices)
    assert found.placed[1].placement.streamed == (name == "streamed")


@pytest.mark.slow
def test_solving_where_a_covariate_is_constant_among_those_with_the_trait():
    g, rng = genotypes(200), np.random.default_rng(1)
    x, male, vectors = standardized(g), np.arange(200) % 2, rng.normal(size=(20, 200))
    terms = np.c_[np.ones(200), male, rng.normal(size=200)]
    score_sd, h2 = rng.uniform(0.5, 1.5, (2, 200)) * [male, np.ones(200)], np.array([0.6, 0])
    rows = np.arange(20) % 2
    with schedule("cpu") as site:
        system = System.of(read(g, site), score_sd, np.linalg.qr(terms)[0].T[1:])
        found = system.solve(h2, vectors.copy(), rows, np.full(20, 5), 1e-5, ignore)
    for row, sd in enumerate(score_sd):
        projection = np.diag(sd > 0) - (sd[:, None] * terms) @ np.linalg.pinv(sd[:, None] * terms)
        own = x * sd @ projection
        covariance = h2[row] * own.T @ own / (COUNT - 1) + (1 - h2[row]) * np.eye(200)
        wanted = vectors[rows == row] @ projection @ np.linalg.inv(covariance)
        np.testing.assert_allclose(found[rows == row], wanted, atol=1e-3)


def test_screening_prunes_greedily():
    rng = np.random.default_rng(2)
    g = np.full((1, 128, 1_024), -9, np.int8)
    g[0, :7, :1_000] = rng.binomial(2, 0.5, (7, 1_000))
    # Variant 1 is a proxy of both 0 and 2, which are not proxies of each other. So it goes alone.
    g[0, 1, 80:], g[0, 2, 160:] = g[0, 0, 80:], g[0, 0, 160:]
    g[0, 2, :80] = g[0, 1, :80]
    squares = np.corrcoef(g[0, :3, :1_000]) ** 2
    assert min(squares[0, 1], squares[1, 2]) > 0.8 > squares[0, 2]
    # The others lie on either side of the limits on the frequency and on the call rate.
    g[0, 3, :1_000], g[0, 4, :1_000] = np.arange(1_000) < 20, np.arange(1_000) > 980
    g[0, 5, :50] = g[0, 6, :51] = -9
    assert list(np.flatnonzero(fetch(choosing._suitable, g, np.int32(1_000)))) == [0, 2, 3, 5]


@pytest.mark.parametrize("tile_cells", [CPU.tile_cells, 1_500 * 1_024, ACCELERATOR.tile_cells])
@pytest.mark.slow
def test_each_block_keeps_its_strongest_candidates(tile_cells):
    # A third of all pairs pass the screen in the first two blocks, and only 20 people are left for
    # the third. The correlations are exact in float32, so any order of summing gives the same ones.
    size, sketch = 2_068, np.zeros((3_072, 8), np.float32)
    sketch[:size] = np.random.default_rng(3).integers(-512, 513, (size, 8)) / 1_024
    with second_device(tile_cells=tile_cells) as device:
        pairs = close._candidates(Site([device]), jax.device_put(sketch, device), size, ignore)
    values = np.tril(sketch @ sketch.T, -1)
    assert len(np.unique(pairs, axis=1).T) == len(pairs.T)
    for block, own in enumerate(np.split(values, 3)):
        found = values[*pairs[:, pairs[0] // 1_024 == block]]
        np.testing.assert_array_equal(np.sort(found), np.sort(own[own > 0.19])[-30 * 1_024 :])


def fitted(g, site):
    """The ancestry, and a polygenic model that is not given it and so needs leading directions."""
    rng, size = np.random.default_rng(4), g.shape[1]
    score_sd = rng.uniform(0.5, 1.5, (2, size)) * (rng.random((2, size)) < 0.9)
    genetic = rng.normal(0, COUNT**-0.5, (2, COUNT)) @ standardized(g)
    scores = score_sd * (genetic + rng.normal(size=(2, size)))
    found, covariates = read(g, site), np.zeros((0, size))
    ancestry = ancestry_components(found, covariates, scores**2 - score_sd**2, ignore)
    return ancestry, fit_polygenic(scores, score_sd, covariates, found, {}, False)


@pytest.fixture(scope="module")
def on_the_cpu():
    g = genotypes(1_000)
    with schedule("cpu") as site:
        return g, *fitted(g, site)


@pytest.mark.slow
def test_close_relatives_and_ancestry_against_the_dense_kinship(on_the_cpu):
    g, ancestry, model = on_the_cpu
    x = standardized(g)
    dense = x.T @ x
    correlations = np.tril(dense / np.sqrt(np.outer(*2 * [np.diag(dense)])), -1)
    assert set(zip(*np.nonzero(correlations > 0.35), strict=True)) <= set(
        zip(*model.close.pairs, strict=True)
    )
    np.testing.assert_allclose(model.close.sharing, correlations[*model.close.pairs], atol=1e-5)
    assert np.abs(ancestry @ np.linalg.eigh(dense)[1][:, -1]) == pytest.approx([1_000**0.5], 1e-3)


@pytest.mark.parametrize("name", ["gpu", "streamed"])
@pytest.mark.slow
def test_the_model_does_not_depend_on_the_schedule(on_the_cpu, name, monkeypatch):
    g, wanted_ancestry, wanted = on_the_cpu
    if name == "gpu":
        monkeypatch.setattr(kinship, "NARROWER_KINSHIP_CELLS", 0)
    with schedule(name) as site:
        ancestry, model = fitted(g, site)
    np.testing.assert_allclose(ancestry, wanted_ancestry, atol=1e-4)
    np.testing.assert_array_equal(model.heritability, wanted.heritability)
    np.testing.assert_array_equal(model.close.pairs, wanted.close.pairs)
    np.testing.assert_allclose(model.close.sharing, wanted.close.sharing, atol=1e-5)
    np.testing.assert_allclose(model.scores, wanted.scores, atol=1e-4)
    assert model.information.directions.shape == wanted.information.directions.shape
    assert wanted.information.directions.size
    for field in ("rest", "typical", "error"):
        found, expected = (getattr(each.information, field) for each in (model, wanted))
        np.testing.assert_allclose(found, expected, rtol=1e-3)
