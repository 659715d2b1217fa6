"""A map's model as a value, and its questions, against the literal formulas of kriging."""

import dataclasses
import re
import tracemalloc
from functools import partial
from pathlib import Path

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.special
import scipy.stats
import xarray as xr
from oracle import assert_close
from scipy.spatial.distance import cdist

import gsp_jax as gsp
from gsp_jax.mapping.calibration import ConformalFactor
from gsp_jax.mapping.likelihood import Likelihood
from gsp_jax.mapping.map import Map, Questions
from gsp_jax.mapping.model import Located
from gsp_jax.mapping.neighbours import likelihood_blocks
from gsp_jax.mapping.samples import Samples, Sites
from gsp_jax.recovery.conditioning import LARGEST_DENSE

N, P, T = 50, 40, 4
rng = np.random.default_rng(0)
XY = 100 * rng.random((N + P, 2))
SITES = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "height": rng.normal(size=N + P)})
STATIONS, PLACES, NOISE = SITES[:N], SITES[N:], rng.random(N) / 3
RADAR = rng.normal(size=(T, N + P))
TRUTH = 2 * SITES.height.to_numpy() + RADAR - np.exp(np.sin(XY @ rng.normal(size=(2, T)) / 20).T)
TABLE = pd.DataFrame(np.where(rng.random((T, N)) < 0.2, np.nan, TRUTH[:, :N]))


def covariance(c, points):
    """By the Bessel function, with no nugget."""
    (a, b), level = c.stretch, np.sqrt(1 + c.stretch @ c.stretch)
    metric = np.diag([level + a, level - a, level + a, *c.distances**2])
    metric[0, 1] = metric[1, 0] = b
    d, total = cdist(points, points, "mahalanobis", VI=metric), 0
    for nu, reach, sill in zip(c.smoothness, c.ranges, c.sills, strict=True):
        u = np.sqrt(2 * nu) * d / reach + 1e-30
        total += sill * 2 ** (1 - nu) / scipy.special.gamma(nu) * u**nu * scipy.special.kv(nu, u)
    return total


def literal_law(model, time, seen, new, noise=0.0, varying=None):
    """The mean and the covariance of new readings, up to a factor, by the bordered system."""
    (member,), standards = model.members, model.standards
    points = np.c_[standards.frame.points(XY), standards.fixed(SITES[["height"]].to_numpy())]
    drift = points[:, 3:] if varying is None else np.c_[points[:, 3:], standards.varying(varying)]
    prior, known = member.prior, np.r_[noise * np.ones(N), np.zeros(P)] / member.scale.unit
    cov = covariance(prior.covariance, points) + drift * prior.slopes @ drift.T
    cov += np.diag(prior.nugget + known**2 / prior.variance)
    ones = np.ones((len(seen), 1))
    system = np.block([[cov[np.ix_(seen, seen)], ones], [ones.T, 0]])
    right = np.vstack([cov[np.ix_(seen, new)], np.ones(len(new))])
    weights = np.linalg.solve(system, right)
    return TRUTH[time, seen] @ weights[:-1], cov[np.ix_(new, new)] - right.T @ weights


def plainly(model, number):
    """One of its members, with a nugget that counts and with no widening."""
    member = [m for m in model.members if not m.scale.rooted][number]
    prior = member.prior._replace(nugget=1e-4 + 0.1 * number**2)
    widening = ConformalFactor(np.zeros(1), np.zeros(1))
    return dataclasses.replace(
        model, members=(member._replace(weight=1.0, share=1.0, prior=prior, widening=widening),)
    )


def variance_at(model, time, seen, **options):
    """In the readings' unit: the leave-one-out errors' mean square, pooled with the model's."""
    (member,) = model.members
    alone = [
        literal_law(model, time, np.delete(seen, k), seen[k : k + 1], **options)
        for k in range(len(seen))
    ]
    squares = sum(
        (TRUTH[time, i] - m[0]) ** 2 / v[0, 0] for i, (m, v) in zip(seen, alone, strict=True)
    )
    pooled, worth = member.pooling.variance * member.scale.unit**2, member.pooling.freedom
    return (squares + worth * pooled) / (len(seen) + worth)


@pytest.mark.parametrize("number", [0, -1])
def test_gaps_known_noise_and_covariates_in_time_are_kriged_as_the_formula_says(number):
    coordinates = {"time": pd.date_range("2024", periods=T), "station": range(N)}
    arrays = {"rain": TABLE.to_numpy(), "radar": RADAR[:, :N]}
    data = xr.Dataset({name: (list(coordinates), a) for name, a in arrays.items()}, coordinates)
    fitted = gsp.fit_map(data, STATIONS, ["radar", "height"], value="rain", noise=NOISE)
    model = plainly(fitted, number)
    places = Located(XY[N:], PLACES[["height"]].to_numpy(), RADAR[:, N:, None])
    values, std = Map.of(model, model.record, Questions()).at(places, np.dtype(float))
    left_out = model.left_out()
    for time, row in enumerate(TABLE.to_numpy()):
        seen, options = (
            np.flatnonzero(~np.isnan(row)),
            {"noise": NOISE, "varying": RADAR[time, :, None]},
        )
        mean, cov = literal_law(model, time, seen, np.arange(N, N + P), **options)
        scale = variance_at(model, time, seen, **options)
        assert_close(values[time], mean, 1e-6)
        assert_close(std[time], np.sqrt(scale * cov.diagonal()), 1e-5)
        mean, cov = literal_law(model, time, seen[1:], seen[:1], **options)
        _, residual, z = left_out.loc[str(coordinates["time"][time]), str(seen[0])]
        assert_close([residual, z], (row[seen[0]] - mean) / [1, np.sqrt(scale * cov.item())], 1e-7)


@pytest.mark.parametrize("nugget", [True, False])
def test_zones_thresholds_and_draws_follow_the_joint_law(nugget):
    model, zones = (
        plainly(gsp.fit_map(TABLE, STATIONS, "height"), -1),
        np.where(PLACES.x < 60, "a", None),
    )
    zones[:2] = "b"

    def asked(**question):
        return gsp.interpolate(TABLE, None, PLACES, model=model, nugget=nugget, **question)

    values, std = asked(zones=zones)
    chances, of_zones = asked(above=[-1.5]).values.loc[-1.5], asked(above=-1.5, zones=zones).values
    drawn = asked(draws=1000, key=jax.random.key(0)).values
    for time, row in enumerate(TABLE.to_numpy()):
        seen, shares = np.flatnonzero(~np.isnan(row)), np.array([zones == z for z in "ab"], float)
        mean, cov = literal_law(model, time, seen, np.arange(N, N + P))
        cov = variance_at(model, time, seen) * (cov - (not nugget) * 0.1001 * np.eye(P))
        shares /= shares.sum(1, keepdims=True)
        want = np.sqrt(np.diag(shares @ cov @ shares.T))
        assert_close(values.iloc[time], shares @ mean, 1e-5)
        assert_close(std.iloc[time], want, 1e-4)
        assert_close(of_zones.iloc[time], scipy.stats.norm(shares @ mean, want).sf(-1.5), 1e-4)
        assert_close(
            chances.iloc[time], scipy.stats.norm(mean, cov.diagonal() ** 0.5).sf(-1.5), 1e-4
        )
        own = drawn.xs(time, level=1).to_numpy()
        assert oracle.relative(np.cov(own.T), cov) < 0.25
        assert abs((own @ shares.T).std(0) / want - 1).max() < 0.1


@pytest.mark.parametrize("size", [30, 420])
def test_the_restricted_likelihood_and_its_gradient(size):
    rng = np.random.default_rng(0)
    sites = Sites(rng.normal(size=(size, 4)) * [1, 1, 0.1, 1], rng.normal(size=(1, size, 1)))
    samples = Samples(
        sites, np.sin(sites.points[None, :, 0]) + rng.normal(size=size) / 3, rng.random(size) / 9
    )
    likelihood, smoothness = Likelihood(samples), (1.5, 0.5)
    hyperpriors = likelihood._hyperpriors(2, coordinates=1)
    point = {
        name: b.mean + rng.normal(size=np.shape(b.mean)) / 5 for name, b in hyperpriors.items()
    }
    value, gradient = likelihood._loss(point, smoothness)

    prior, drift = likelihood._prior(point, smoothness), sites.drift(0)[:, 1:]
    C = covariance(prior.covariance, sites.points)
    C = prior.variance * (C + prior.nugget * np.eye(size)) + np.diag(samples.noise)
    blocks, is_own = likelihood_blocks(sites.points[:, :3])
    assert sorted(blocks[is_own]) == list(range(size))
    H, y = np.zeros_like(C), samples.readings[0]
    for block, own in zip(blocks, is_own, strict=True):
        for stations, sign in ((block, 1), (block[~own], -1)):
            H[np.ix_(stations, stations)] += sign * np.linalg.inv(C[np.ix_(stations, stations)])
    C = np.linalg.inv(H) + prior.variance * drift * prior.slopes @ drift.T
    H = np.linalg.inv(C)
    energy = y @ H @ y - (H.sum(0) @ y) ** 2 / H.sum()
    assert_close(value, (energy + np.linalg.slogdet(C)[1] + np.log(H.sum())) / 2)

    def moved(name, change, h):
        return likelihood._loss(point | {name: point[name] + h * change}, smoothness)[0]

    for name, own in gradient.items():
        change = rng.normal(size=np.shape(own))
        assert_close(np.sum(own * change), oracle.slope(partial(moved, name, change)), 1e-6)


def waves(points, reach, seed=0):
    """A Matérn field with ν = 3/2, of variance 1."""
    rng = np.random.default_rng(seed)
    frequencies = rng.normal(size=(2, 1000)) / np.sqrt(rng.chisquare(3, 1000) / 3) / reach
    return np.cos(points @ frequencies + rng.uniform(0, 7, 1000)) @ rng.normal(size=1000) / 500**0.5


def ideal(y, stations, places, reach, noise):
    """Simple kriging with that field's own covariance."""
    among, between = (3**0.5 * cdist(a, stations) / reach for a in (stations, places))
    C = (1 + among) * np.exp(-among) + np.diag(noise**2 * np.ones(len(y)))
    return (1 + between) * np.exp(-between) @ np.linalg.solve(C, y)


def frame(points):
    return pd.DataFrame(points, columns=["x", "y"])


def test_the_printed_model_has_the_fields_own_numbers():
    rng = np.random.default_rng(1)
    stations, turn = (
        frame(1000 * rng.random((200, 2))).assign(height=rng.normal(500, 200, 200)),
        np.radians(30),
    )
    along = stations.x * np.sin(turn) + stations.y * np.cos(turn)
    across = stations.x * np.cos(turn) - stations.y * np.sin(turn)
    u = 3**0.5 * cdist(*2 * [np.c_[along / 2**0.5, across * 2**0.5]]) / 200
    root = np.linalg.cholesky(4 * (1 + u) * np.exp(-u) + 0.1 * np.eye(200))
    table = pd.DataFrame(rng.normal(size=(30, 200)) @ root.T - 0.0065 * stations.height.to_numpy())
    model = gsp.fit_map(table, stations, "height")
    text = next(p for p in repr(model).split("prior with") if "none" in p and "smoothness 1.5" in p)
    pattern = (
        r"1.5, range (\S+), sill (\S+).*nugget: (\S+).*: (\S+) to 1, longest at (\d+).*: (\S+) ±"
    )
    found = np.array(re.search(pattern, text, re.DOTALL).groups(), float)
    np.testing.assert_allclose(found, [200, 4, 0.1, 2, 30, -0.0065], 0.2)
    assert model.left_out().z.std() == pytest.approx(1, abs=0.07)


def test_a_day_alone_by_a_saved_model_equals_that_day_in_its_season(tmp_path):
    rain = TABLE.clip(lower=0).set_axis(pd.date_range("2024", periods=T))
    rain.iloc[1] *= 0
    season = gsp.interpolate(rain, STATIONS, PLACES, "height")
    gsp.save_model(tmp_path / "model.npz", gsp.fit_map(rain, STATIONS, "height"))
    model = gsp.load_model(tmp_path / "model.npz")
    for time in range(T):
        day = gsp.interpolate(rain.iloc[time].dropna(), None, PLACES, model=model)
        assert_close(np.array(day), [part.iloc[time] for part in season], 1e-5)
    assert not season.values.iloc[1].any()
    assert not gsp.interpolate(rain, None, PLACES, model=model, above=0).values.iloc[1].any()
    with pytest.raises(ValueError, match="bounds are 0 to inf"):
        gsp.interpolate(TABLE, None, PLACES, model=model)


def test_a_stored_model_of_format_3_maps_as_it_did():
    folder = Path(__file__).parent / "stored"
    with np.load(folder / "map-3-mapped.npz") as saved:
        table, places = (
            pd.DataFrame(saved["table"]),
            pd.DataFrame(saved["places"], columns=SITES.columns),
        )
        found = gsp.interpolate(table, None, places, model=gsp.load_model(folder / "map-3.npz"))
        assert_close(np.array(found), saved["mapped"], 1e-5)


def test_a_damaged_model_is_refused(tmp_path):
    with np.load(Path(__file__).parent / "stored/map-3.npz") as saved:
        arrays = dict(saved)
    for name in arrays.keys() - {"layout", "gsp_jax_format"}:
        np.savez(tmp_path / "model.npz", **arrays | {name: np.append(arrays[name], np.inf)})
        with pytest.raises(ValueError, match="damaged"):
            gsp.load_model(tmp_path / "model.npz")


def layouts(name, rng):
    """Stations, places, and the field's range."""
    if name == "towns":
        towns = 1000 * rng.random((30, 2))
        return *(
            towns[rng.integers(30, size=n)] + 2 * rng.normal(size=(n, 2)) for n in (1200, 500)
        ), 3
    if name == "tracks":
        return (
            np.c_[100 * rng.random(1200), 10 * rng.integers(11, size=1200)],
            100 * rng.random((500, 2)),
            15,
        )
    return *(100 * rng.random((n, 2)) + 1e6 * (np.arange(n) % 2)[:, None] for n in (100, 400)), 15


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", ["two distant sites", "towns", "tracks"])
def test_awkward_layouts_are_near_the_ideal_and_tiles_lose_nothing(name, monkeypatch):
    scores = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        stations, places, reach = layouts(name, rng)
        y, truth = (
            waves(a, reach, seed) + 0.05 * rng.normal(size=len(a)) for a in (stations, places)
        )
        model = gsp.fit_map(pd.Series(y), frame(stations))
        values, std = gsp.interpolate(pd.Series(y), None, frame(places), model=model)
        best = np.std(ideal(y, stations, places, reach, 0.05) - truth)
        scores.append([np.std(values - truth) / best, np.mean(abs(values - truth) < 1.96 * std)])
    excess, coverage = np.mean(scores, 0)
    assert excess < 1.07 and 0.91 < coverage < 0.98
    few = gsp.interpolate(pd.Series(y), None, frame(places)[::7], model=model).values
    assert_close(few, values[::7])
    monkeypatch.setitem(LARGEST_DENSE, "map", 2000)
    exact = gsp.interpolate(pd.Series(y), None, frame(places), model=model).values
    assert np.std(values - truth) == pytest.approx(np.std(exact - truth), rel=0.01)


@pytest.mark.slow
def test_a_wide_zone_among_many_stations_has_about_its_exact_error(monkeypatch):
    rng = np.random.default_rng(0)
    stations, grid = (
        frame(100 * rng.random((1500, 2))),
        xr.Dataset(coords=dict.fromkeys("yx", np.arange(0, 100, 2.0))),
    )
    y = pd.Series(waves(stations.to_numpy(), 5) + 0.2 * rng.normal(size=1500))
    model, zones = gsp.fit_map(y, stations), (grid.x + grid.y > 30) * 1
    values, std = gsp.interpolate(y, None, grid, model=model, zones=zones)
    assert_close(values, gsp.interpolate(y, None, grid, model=model).values.groupby(zones).mean())
    monkeypatch.setitem(LARGEST_DENSE, "map", 2000)
    monkeypatch.setattr("gsp_jax.mapping.joint._SAMPLED_CELLS", 2500)
    np.testing.assert_allclose(
        std, gsp.interpolate(y, None, grid, model=model, zones=zones).std, 0.1
    )


def test_stations_that_are_known_to_be_poor_count_for_less():
    rng = np.random.default_rng(0)
    points, noise = 100 * rng.random((500, 2)), np.tile([0.02, 1.0], 75)
    truth = waves(points, 20)
    arguments = (
        pd.Series(truth[:150] + noise * rng.normal(size=150)),
        frame(points[:150]),
        frame(points[150:]),
    )
    values, std = gsp.interpolate(*arguments, noise=pd.Series(noise)[::-1], nugget=False)
    best = np.std(ideal(arguments[0], points[:150], points[150:], 20, noise) - truth[150:])
    ignorant = gsp.interpolate(*arguments).values
    assert np.std(values - truth[150:]) < 1.07 * best < np.std(ignorant - truth[150:])
    assert 0.9 < np.mean(abs(values - truth[150:]) < 1.96 * std) < 0.995


@pytest.mark.slow
def test_a_thin_row_takes_no_more_memory():
    table, peaks = pd.DataFrame(np.random.default_rng(0).normal(size=(400, N))), []
    for _ in range(3):
        tracemalloc.start()
        gsp.interpolate(table, STATIONS, PLACES)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        table.iloc[7, 5:] = np.nan if len(peaks) == 2 else 0
    assert peaks[2] < 1.2 * peaks[1]


def test_a_map_compiles_nothing(caplog):
    jax.clear_caches()
    with jax.log_compiles():
        gsp.interpolate(TABLE, STATIONS, PLACES, "height", quantiles=[0.1])
        jax.jit(lambda x: x)(1.0)
    assert sum(record.message.startswith("Compiling") for record in caplog.records) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"above": [1.0], "quantiles": [0.5]}, "one of quantiles, above and draws"),
        ({"above": np.nan}, "above holds NaN"),
        ({"zones": "basin"}, "no column 'basin'"),
        ({"zones": [1, 2]}, "a label for each place"),
        ({"zones": np.full(P, np.nan)}, "no place a zone"),
        ({"noise": -1.0}, "has the noise -1"),
        ({"noise": pd.Series({0: 1.0})}, "station '1' has the noise nan"),
        ({"noise": "error"}, "must be a column"),
        ({"model": 3}, "must come from fit_map"),
    ],
)
def test_bad_questions(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gsp.interpolate(TABLE, STATIONS, PLACES, **options)


@pytest.mark.slow
def test_fill_has_the_maps_prior_for_unread_stations_of_a_large_network():
    """On tracks, where a graph of the nearest stations falls apart."""
    rng = np.random.default_rng(0)
    points = np.c_[100 * rng.random(700), 10 * rng.integers(11, size=700)]
    points[:60, 1] += 5
    truth = np.array([waves(points, 25, seed) for seed in range(8)])
    table = pd.DataFrame(
        np.where(np.arange(700) < 60, np.nan, truth), pd.date_range("2024", periods=8)
    )
    filled = gsp.fill_labelled(table, frame(points)).values.to_numpy()[:, :60]
    plain = gsp.fill(gsp.laplacian(gsp.knn_graph(points, sparse=True)), table.to_numpy()).values
    assert np.std(filled - truth[:, :60]) < 0.9 * np.std((plain - truth)[:, :60])


def test_a_zone_weighs_cells_by_their_area_and_points_alike():
    stations = pd.DataFrame({"lon": XY[:N, 0], "lat": XY[:N, 1] * 0.8})
    grid = xr.Dataset(coords={"lat": [10.0, 70.0], "lon": [20.0, 50.0, 80.0]})
    model = gsp.fit_map(y := TABLE.iloc[0], stations)
    values = gsp.interpolate(y, None, grid, model=model).values
    want = np.average(values.mean("lon"), weights=np.cos(np.radians([10, 70])))
    assert_close(gsp.interpolate(y, None, grid, model=model, zones=np.ones((2, 3))).values, [want])
    points = grid.stack(cell=["lat", "lon"]).reset_index("cell")
    found = gsp.interpolate(y, None, points, model=model, zones=np.ones(6)).values
    assert_close(found, [values.mean()])
