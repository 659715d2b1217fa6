"""What should not change a fill, and what must not run away."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gsp_jax as gsp
from gsp_jax.filling.fitting import network
from gsp_jax.filling.fitting.calibration import usual_calibration
from gsp_jax.filling.fitting.examples import Examples
from gsp_jax.filling.fitting.held_out import split
from gsp_jax.filling.fitting.transform import choose_units
from gsp_jax.filling.model.calibration import Layer
from gsp_jax.filling.model.features import Features
from gsp_jax.filling.model.law import Marginals
from gsp_jax.filling.model.units import Units

pytestmark = pytest.mark.usefixtures("float32")


def field(rng, length, size, points=None):
    points = rng.random((size, 2)) if points is None else points
    d = cdist(points, points)
    root = np.linalg.cholesky((1 + d / 0.25) * np.exp(-d / 0.25) + 0.002 * np.eye(size))
    return rng.normal(size=(length, size)) @ root.T, rng.random((length, size)) < 0.2, points


def rmse(L, truth, gaps, unit=1):
    return ((gsp.fill(L, np.where(gaps, np.nan, truth)).values - truth) / unit)[gaps].std()


def test_rounding_moves_neither_the_estimates_nor_the_bars(rng):
    """With more stations than rows, many components have nearly equal powers."""
    truth, gaps, points = field(rng, 40, 90)
    gaps[:25, :20] = True
    L, table = gsp.laplacian(gsp.knn_graph(points)), np.where(gaps, np.nan, truth.round(1))
    first = gsp.fill(L, table)
    second = gsp.fill(L, table * (1 + 1e-6 * rng.normal(size=table.shape)))
    assert (first.values - second.values)[gaps].std() < 0.05 * first.std[gaps].mean()
    np.testing.assert_allclose(first.std.sum(0), second.std.sum(0), rtol=0.05)


def test_pressures_in_pascals_beside_other_columns(rng):
    truth, gaps, points = field(rng, 300, 8)
    L, unit = gsp.laplacian(gsp.knn_graph(points)), np.repeat([100, 1], 4)
    assert rmse(L, truth * unit + 1e5 * (unit > 1), gaps, unit) < 1.05 * rmse(L, truth, gaps)


def test_two_stations_at_one_site_and_weights_beyond_float16(rng):
    points = rng.random((40, 2))
    points[1] = points[0] + [1e-5, 0]
    truth, gaps, _ = field(rng, 60, 40, points)
    gaps[:, 3] = True
    d = cdist(points, points)
    A = (d < 0.3) / (d + np.diag(np.full(40, np.inf))) ** 2
    errors = [rmse(np.diag(a.sum(1)) - a, truth, gaps) for a in (A, 1e5 * A.clip(max=2500))]
    assert errors[0] < 1.2 * errors[1]


def test_a_light_sensor_among_thermometers_is_never_negative(rng):
    truth, gaps, _ = field(rng, 480, 5)
    truth[:, 0] = (np.sin(np.arange(480) / 3.8) * rng.uniform(0.2, 1, 480)).clip(0) * 3e4
    assert gsp.fill(None, np.where(gaps, np.nan, truth)).values[:, 0].min() == 0


def test_a_square_counts_its_root_deviation_only_up_to_the_spread():
    units = Units(*np.array([[0, 0], [1, 1], [-np.inf] * 2, [np.inf] * 2]), np.array([True, False]))
    law = Marginals(np.full(2, 30.0), np.full(2, 4.0), np.full(2, 1e-3))
    mean, std = law.tempered(units, np.full(2, 2.0))
    np.testing.assert_allclose(mean, [30**2 + 2**2, 30], rtol=1e-5)
    np.testing.assert_allclose(std**2, [4 * 30**2 * 4**2 + 2 * 4**4 + (16 - 4) ** 2, 16], rtol=1e-4)


def test_backpropagation_agrees_with_jax_on_the_calibration_itself(rng):
    def normal(*shape):
        return rng.normal(size=(*shape, 50))

    sizes = np.exp(0.3 * normal(3))
    features = Features(normal(), *sizes, normal(), 0 * normal(), normal(4), normal(6))
    side = rng.integers(-1, 2, 50).astype(float)
    examples = Examples(features, normal(), np.exp(normal()), np.arange(50), side)
    plain, start = usual_calibration(2, np.dtype(float)), network._untrained(features, rng)
    layers = [a.T + 0.1 * rng.normal(size=a.T.shape) for layer in start.layers for a in layer]

    def loss(layers):
        own = tuple(Layer(w.T, b.T) for w, b in zip(layers[::2], layers[1::2], strict=True))
        net = dataclasses.replace(start, layers=own)
        on_device = jax.tree.map(jax.numpy.asarray, features)
        law = dataclasses.replace(plain, network=net)(on_device)
        losses = -law.log_likelihood(examples.truth, side) * examples.weight
        prior = network._PRECISION * sum((a**2).sum() for a in layers) / 2 / 50
        return losses.mean() / examples.weight.mean() + prior

    with jax.enable_x64():
        wanted = jax.grad(loss)(layers)
    found = network.Objective(plain, start, examples).gradients(layers, np.arange(50))
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_a_cold_current_is_no_other_unit(rng):
    """Its stations vary most, and lie far from the level that all the others share."""
    points = np.c_[np.linspace(0, 1, 60), np.zeros(60)]
    current = np.exp(-(((points[:, 0] - 1) / 0.15) ** 2))
    level = 28 + 0.5 * np.sin(12 * points[:, 0]) - 6 * current
    truth = level + field(rng, 60, 60, points)[0] * (0.3 + current)
    unread = np.arange(60) % 4 == 2
    filled = gsp.fill(gsp.laplacian(gsp.knn_graph(points, 2)), np.where(unread, np.nan, truth))
    between = np.interp(points[unread, 0], points[~unread, 0], truth.mean(0)[~unread])
    np.testing.assert_allclose(filled.values.mean(0)[unread], between, atol=0.3)


def test_a_station_that_is_held_out_whole_gets_the_units_of_an_unread_one(rng):
    table = rng.normal(size=(50, 6)) + np.arange(6)
    table[:, 0], held = np.nan, np.zeros((50, 6), bool)
    held[:, 5] = True
    units = choose_units(table, split(held, ~np.isnan(table)), (None, None), shared=False)
    assert (units.origin[5], units.unit[5]) == (units.origin[0], units.unit[0])
