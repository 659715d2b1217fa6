"""What needs the places' joint error: the mean over a zone, and the choice of new sites."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from gsp_jax.design.placement import select_vertices
from gsp_jax.mapping.kriging import Kriging
from gsp_jax.mapping.map import Map, Questions
from gsp_jax.mapping.model import Located
from gsp_jax.mapping.network import Network, networks_of
from gsp_jax.mapping.samples import Sites
from gsp_jax.numerics.linalg import JITTER
from gsp_jax.recovery.conditioning import is_dense

MOST_CANDIDATES = 3000
"""For new sites. Their errors' covariance is a full matrix."""

_SAMPLED_CELLS = 1000  # Of a part of a zone. The pairs among them stand for all its pairs.


def _parts(
    network: Network, points: np.ndarray, cells: np.ndarray, most: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Halves the cells until each part is kriged from few stations: it, a sample of it, and those.

    Hundreds of stations lie within a part, so its error is nearly independent of the others'.
    """
    sample = np.random.default_rng(0).permutation(cells)[:most]
    stations = np.unique(np.hstack([near for near, _ in network.tiles(points[sample, :3])]))
    if is_dense("map", len(stations)) or not (widths := np.ptp(points[cells, :3], axis=0)).any():
        yield cells, sample, stations
        return
    for half in np.array_split(cells[np.argsort(points[cells, widths.argmax()])], 2):
        yield from _parts(network, points, half, most)


def zone_layers(fitted: Map, cells: Located, areas: np.ndarray) -> Float[np.ndarray, "layers T"]:
    """A map's layers, for the mean over the cells that have a value.

    The variance is Σ aᵢaⱼ·sᵢsⱼ·ρᵢⱼ, for the cells' shares a and deviations s, and the correlation ρ
    of their kriging errors. Quantiles and probabilities take that mean for Gaussian.
    """
    questions = fitted.questions
    plain = fitted._replace(questions=questions._replace(quantiles=(), above=()))
    tables = plain.at(cells, np.dtype(float))
    shares = areas * ~np.isnan(tables[0])
    shares /= np.where(shares.any(1), shares.sum(1), np.nan)[:, None]
    tables = np.nan_to_num(tables, copy=False)
    (mean, _, *drawn), variance = np.sum(tables * shares, 2), np.zeros(len(shares))
    sites, sizes = fitted.model.standards.sites(cells), shares * tables[1]
    sites = sites._replace(varying=np.nan_to_num(sites.varying))
    known = np.flatnonzero(np.nan_to_num(shares).any(0))
    for network in fitted.networks if known.size else ():
        for part, sample, stations in _parts(network, sites.points, known, _SAMPLED_CELLS):
            own, rows = sizes[network.rows], network.rows
            pairs = _over_pairs(fitted, rows, stations, sites.some(rows, sample), own[:, sample])
            pairs *= len(part) * (len(part) - 1) / max(len(sample) * (len(sample) - 1), 1)
            variance[rows] += (np.sum(own[:, part] ** 2, 1) + pairs).clip(0)
    std = np.sqrt(variance) + 0 * mean
    spread, (low, highest) = std + np.finfo(np.float32).tiny, fitted.bounds(np.arange(len(std)))
    highest = highest[:, 0]
    at_levels = [np.clip(mean + ndtri(q) * spread, low, highest) for q in questions.quantiles]
    chances = [
        ndtr((mean - level) / spread).clip(level < low, level < highest)
        for level in questions.above
    ]
    return np.array([mean, std, *at_levels, *chances, *drawn])


def _over_pairs(
    fitted: Map, rows: np.ndarray, stations: np.ndarray, places: Sites, sizes: np.ndarray
) -> Float[np.ndarray, " t"]:
    """Σ sizeᵢ·sizeⱼ·ρᵢⱼ over i ≠ j, where ρ is the members' weighted mean."""
    total = -np.sum(sizes**2, 1)
    for member, samples, *_ in fitted.parts:
        kriging = Kriging(member.prior, samples.some(rows, stations))
        for own, shared, U in kriging.error_covariances(places, fitted.questions.nugget):
            scaled = sizes[own] / np.sqrt(shared.diagonal() + np.sum(U**2, 0))
            of_pairs = np.sum(scaled @ shared * scaled, 1) + np.sum((scaled @ U.T) ** 2, 1)
            total[own] += member.weight * of_pairs
    return total


def choose_sites(
    fitted: Map, candidates: Located, count: int, refine: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The picks, and the RMSE of the whole map before any and after each.

    The errors' sizes are the map's, over all its times. Their correlation is the leading member's,
    with every station read.
    """
    model, (member, samples, *_), everywhere = (
        fitted.model,
        fitted.parts[0],
        np.arange(len(candidates.xy)),
    )
    of_reading, of_field = (
        np.mean(
            fitted._replace(questions=Questions(nugget=n)).at(candidates, np.dtype(float))[1] ** 2,
            0,
        )
        for n in (True, False)
    )
    complete = samples.some(np.s_[:1], np.arange(len(samples.noise)))
    complete = complete._replace(readings=np.zeros_like(complete.readings))
    sites, errors = model.standards.sites(candidates), np.zeros(2 * everywhere.shape)
    for _, part, stations in _parts(
        networks_of(complete)[0], sites.points, everywhere, MOST_CANDIDATES
    ):
        kriging = Kriging(member.prior, complete.some(np.s_[:], stations))
        ((_, shared, U),) = kriging.error_covariances(sites.some(np.s_[:1], part), nugget=False)
        own = shared + U.T @ U
        sizes = np.sqrt(of_field[part] / own.diagonal())
        errors[np.ix_(part, part)] = own * np.outer(sizes, sizes)
    errors, noise = errors + np.diag(JITTER * of_reading), (of_reading - of_field).clip(0)
    picks, mse = select_vertices(0 * errors, errors, noise, count, return_mse=True, refine=refine)
    return np.asarray(picks), np.sqrt(np.r_[errors.diagonal().mean(), mse] + noise.mean())
