"""Images, and choosing among more vertices than a matrix allows."""

import numpy as np
import oracle
import pytest
import scipy.fft
import scipy.ndimage
import scipy.signal
from scipy.ndimage import distance_transform_cdt, gaussian_filter, label
from tables import coverage, rmse

import gsp_jax as gsp
from gsp_jax.filling.fitting.field.clouds import hold_out_clouds, number_clouds
from gsp_jax.graphs.sparse import host_matrix
from gsp_jax.recovery.conditioning import LARGEST_DENSE

pytestmark = pytest.mark.usefixtures("float32")
SIDE = 40


def lattice(side=SIDE):
    return gsp.laplacian(gsp.grid_graph(side, side, sparse=True))


def images(rng, count):
    """Matérn fields, by the cosine transform that diagonalises a lattice."""
    lam = 2 - 2 * np.cos(np.pi * np.arange(SIDE) / SIDE)
    spectra = rng.normal(size=(count, SIDE, SIDE)) / (0.05 + lam + lam[:, None])
    return scipy.fft.idctn(spectra, axes=(1, 2), norm="ortho").reshape(count, -1)


def clouds(rng, count, side=SIDE):
    field = gaussian_filter(rng.normal(size=(count, side, side)), (0, 4, 4))
    return (field > np.quantile(field, 0.7)).reshape(count, -1)


def conditioned(Q, truth, gaps):
    """Each row's gaps, under the precision Q."""
    filled = truth.copy()
    for row, g in zip(filled, gaps, strict=True):
        row[g] = -np.linalg.solve(Q[np.ix_(g, g)], Q[np.ix_(g, ~g)] @ row[~g])
    return filled


def test_one_images_held_out_gaps_are_as_deep_as_its_clouds(rng):
    gaps = clouds(rng, 1, 160)
    held = hold_out_clouds(host_matrix(lattice(160)), ~gaps)
    real, imitated = (
        distance_transform_cdt(a.reshape(160, 160), "taxicab").ravel()[b[0]]
        for a, b in ((gaps, gaps), (gaps | held, held))
    )
    assert not (held & gaps).any() and imitated.mean() == pytest.approx(real.mean(), rel=0.3)


def test_clouds_are_numbered_as_scipy_labels_them(rng):
    held = clouds(rng, 3)
    within_an_image = np.zeros((3, 3, 3))
    within_an_image[1, 1] = within_an_image[1, :, 1] = 1
    labels, count = label(held.reshape(3, SIDE, SIDE), within_an_image)
    numbers = number_clouds(host_matrix(lattice()), held)[held]
    pairs = set(zip(numbers, labels.reshape(3, -1)[held], strict=True))
    assert len(pairs) == len(set(numbers)) == count


@pytest.mark.parametrize("structure", ["memory", "patterns"])
@pytest.mark.slow
def test_what_images_share_is_used(structure, rng):
    truth = images(rng, 24)
    if structure == "memory":
        truth = scipy.signal.lfilter([0.3], [1, -0.95], truth, axis=0)
    else:
        truth = 0.3 * truth + rng.normal(size=(24, 2)) @ images(rng, 2) + images(rng, 1)
    gaps, L = clouds(rng, 24), oracle.laplacian(np.asarray(gsp.grid_graph(SIDE, SIDE), float))
    alone = conditioned(np.linalg.matrix_power(0.05 * np.eye(SIDE**2) + L, 2), truth, gaps)
    filled = gsp.fill(lattice(), np.where(gaps, np.nan, truth))
    assert rmse(filled.values, truth, gaps) < 0.6 * rmse(alone, truth, gaps)
    assert 0.9 < coverage(filled, truth, gaps) < 0.99


@pytest.mark.slow
def test_choosing_without_a_matrix_is_nearly_as_good_and_knows_its_error(monkeypatch):
    psd, options = (
        gsp.MaternKernel(12.0, 2.0),
        {"installed": [0, 820], "forbidden": range(200, 600)},
    )
    L = oracle.laplacian(np.asarray(gsp.grid_graph(SIDE, SIDE), float))
    cov = np.linalg.matrix_power(np.linalg.inv(np.eye(SIDE**2) + 36 * L), 2)

    def mse(new):
        s = np.r_[0, 820, new]
        gain = np.linalg.solve(cov[np.ix_(s, s)] + 1e-4 * np.eye(len(s)), cov[s])
        return (np.trace(cov) - np.sum(gain * cov[s])) / len(cov)

    exact = gsp.select_vertices(L, cov, 1e-4, 20, **options)
    monkeypatch.setitem(LARGEST_DENSE, "design", 100)
    chosen, errors = gsp.select_vertices(lattice(), psd, 1e-4, 20, return_mse=True, **options)
    assert not np.isin(chosen, [0, 820, *range(200, 600)]).any()
    assert mse(chosen) < 1.03 * mse(exact)
    np.testing.assert_allclose(errors, [mse(chosen[:k]) for k in range(1, 21)], rtol=0.05)


@pytest.mark.slow
def test_stations_on_a_large_graph_keep_their_own_scales(rng):
    anomalies, scales = images(rng, 24), rng.lognormal(0, 1, SIDE**2)
    gaps = rng.random(anomalies.shape) < 0.3
    values, _ = gsp.fill(lattice(), np.where(gaps, np.nan, scales * (anomalies - 5)))
    assert rmse(values / scales + 5, anomalies, gaps) < 0.4 * anomalies.std()


@pytest.mark.parametrize("slant", [1, -1])
@pytest.mark.slow
def test_a_field_that_runs_along_a_diagonal_is_followed(slant, rng):
    index = np.arange(SIDE**2).reshape(SIDE, SIDE)[:, ::slant]
    diagonals = np.zeros((SIDE**2, SIDE**2))
    diagonals[index[:-1, :-1], index[1:, 1:]] = 1
    grid = np.asarray(gsp.grid_graph(SIDE, SIDE), float)
    roots = [
        0.02 * np.eye(SIDE**2) + oracle.laplacian(A)
        for A in (0.1 * grid + diagonals + diagonals.T, 0.55 * grid)
    ]
    truth = np.linalg.solve(roots[0], rng.normal(size=(SIDE**2, 3))).T
    gaps = rng.random(truth.shape) < 0.5
    ideal, isotropic = (conditioned(root @ root, truth, gaps) for root in roots)
    filled = gsp.fill(lattice(), np.where(gaps, np.nan, truth), ordered=False)
    errors = [rmse(estimate, truth, gaps) for estimate in (ideal, filled.values, isotropic)]
    assert errors[1] < min(1.2 * errors[0], 0.8 * errors[2])


@pytest.mark.slow
def test_a_long_record_has_its_cycle_forecast_and_doubts_stations_never_read(rng):
    size, hours = 23**2, np.arange(216)[:, None]
    cycle = 3 * np.sin(2 * np.pi * hours / 12 + rng.uniform(0, 1, size))
    truth = 2 * rng.normal(size=size) + cycle + 0.3 * rng.normal(size=cycle.shape)
    gaps, unread = rng.random(truth.shape) < 0.2, np.arange(size) % 10 == 0
    gaps[:, unread] = gaps[-12:] = True
    filled = gsp.fill(lattice(23), np.where(gaps, np.nan, truth))
    assert rmse(filled.values, truth, (hours >= 204) & ~unread) < 0.5  # With no cycle, 2.1.
    assert coverage(filled, truth, gaps & unread) > 0.85
    assert 0.9 < coverage(filled, truth, gaps & ~unread) < 0.99


@pytest.mark.slow
def test_covariates_serve_on_a_large_graph_and_the_model_is_kept(rng, tmp_path):
    """The readings are a smooth field and twice a rough covariate, which no neighbour can tell."""
    smooth = scipy.ndimage.gaussian_filter(rng.normal(size=(5, 24, 24)), (0, 3, 3)).reshape(5, -1)
    covariate = rng.normal(size=(5, 576, 1))
    truth = 10 * smooth + 2 * covariate[..., 0]
    gaps = rng.random(truth.shape) < 0.3
    table, L = np.where(gaps, np.nan, truth), gsp.laplacian(gsp.grid_graph(24, 24, sparse=True))
    gsp.save_model(tmp_path / "model.npz", gsp.fit_model(L, table, covariates=covariate))
    values, std = gsp.fill_with(gsp.load_model(tmp_path / "model.npz"), table, 0, covariate)
    errors = (values - truth)[gaps]
    assert errors.std() < 0.5 and 0.9 < np.mean(abs(errors) < 1.96 * std[gaps]) < 0.99
