"""Fits a map's prior by restricted likelihood (REML), with its gradient in closed form.

Each time is a draw of the prior, with its own drift and scale. The density of its readings is a
product of terms p(own | given), of which few stations need only one, and are then exact. With
T = chol(K)⁻¹ for a term's covariance K, the rows of T that belong to its own stations whiten them;
together those rows are Vecchia's sparse root of the precision.

References:
    Patterson and Thompson (1971), "Recovery of inter-block information when block sizes are
        unequal". https://doi.org/10.1093/biomet/58.3.545
    Vecchia (1988), "Estimation and model identification for continuous spatial processes".
        https://doi.org/10.1111/j.2517-6161.1988.tb01729.x
    Guinness (2021), "Gaussian process learning via Fisher scoring of Vecchia's approximation".
        https://arxiv.org/abs/1905.08374
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gsp_jax.learning.search import Hyperprior, Named, posterior_mode
from gsp_jax.mapping.neighbours import likelihood_blocks
from gsp_jax.mapping.samples import FieldPrior, Samples
from gsp_jax.numerics.threads import in_parallel
from gsp_jax.priors.places import Matern, matern, matern_slope

_MOST_ROWS, _MOST_ENTRIES = 200, 300_000  # More times are fitted until their matrices hold so many.
_NO_ENERGY = 1e-12  # The stations of the terms may all agree.
_LEVEL = 0.2  # Nats, for a deviation of a hyperprior. A fit ends where no slope is steeper.
_SLOPE_A_READING = 0.2  # About the slope that each adds at the start.
_WORTH_A_RANGE = 2.0  # Nats: Akaike's price for its two parameters.
_TERMS_OVERHEAD = 100**2  # A pattern of gaps takes as long as so many more entries.


class Terms(NamedTuple):
    """The blocks of Vecchia's likelihood, for the times that read the same stations."""

    points: Float[np.ndarray, "blocks n 3+C"]
    is_own: Bool[np.ndarray, "blocks n"]
    noise: Float[np.ndarray, "blocks n"]
    columns: Float[np.ndarray, "blocks n T q"]  # The drift's, and last the readings.
    weights: Float[np.ndarray, " T"]


class Regression(NamedTuple):
    """Generalised least squares for the drift, at each time."""

    coefficients: Float[np.ndarray, "T p"]
    root: Float[np.ndarray, "T p p"]  # Of their covariance.
    energy: Float[np.ndarray, " T"]
    freedom: int


class _Fit(NamedTuple):
    prior: FieldPrior
    loss: float


def terms_of(samples: Samples) -> list[Terms]:
    """Builds the terms of the times at which the readings differ, weighted by how much they do."""
    spreads, rng = np.nanstd(samples.readings, 1), np.random.default_rng(0)
    varies = np.flatnonzero(np.nanmax(samples.readings, 1) > np.nanmin(samples.readings, 1))
    rows, terms, entries = rng.permutation(varies)[:_MOST_ROWS], [], 0
    chosen = samples.some(rows, np.arange(len(samples.noise)))
    weights = spreads[rows]
    weights *= weights.sum() / (weights @ weights or 1)
    for own, stations in sorted(chosen.by_gaps(), key=lambda group: -weights[group[0]].sum()):
        blocks, is_own = likelihood_blocks(samples.sites.points[stations, :3])
        sites, readings, noise = chosen.some(own, stations[blocks.ravel()])
        columns = np.stack([np.c_[sites.drift(t), row] for t, row in enumerate(readings)], 1)
        points, noise, columns = (
            a.reshape(*blocks.shape, *a.shape[1:]) for a in (sites.points, noise, columns)
        )
        terms.append(Terms(points - points[:, :1], is_own, noise, columns, weights[own]))
        if (entries := entries + blocks.size * blocks.shape[1] + _TERMS_OVERHEAD) > _MOST_ENTRIES:
            break
    return terms


class Likelihood:
    """The likelihood of some samples, and the priors that maximise it under weak hyperpriors."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.terms = samples, terms_of(samples)
        points = samples.sites.points[:, :3]
        gaps = KDTree(points).query(points[:: 1 + len(points) // 1000], [4])[0]
        gaps = gaps[(gaps > 0) & (gaps < np.inf)]
        self.log_spacing = min(np.log(np.median(gaps)), 0) if gaps.size else 0.0

    def rough_prior(self) -> FieldPrior:
        """Exponential. A fixed covariate is a coordinate too, so its effect may bend and vary."""
        return self._fitted((0.5,), coordinates=self.samples.sites.points.shape[1] - 3).prior

    def smooth_priors(self) -> list[FieldPrior]:
        """Fits ν = 3/2; or if the readings ask for a second range, two priors with two ranges each.

        Their covariates are only slopes: as coordinates, they would overshoot beyond their range.
        """
        one, two = self._fitted((1.5,)), self._fitted((1.5, 0.5))
        if one.loss < two.loss + _WORTH_A_RANGE:
            return [one.prior]
        return [two.prior, self._fitted((1.5, 1.5)).prior]

    def coefficients(self, prior: FieldPrior) -> Float[np.ndarray, "2 C+D"]:
        """The covariates' mean coefficients over the times, and the standard errors of those."""
        if not self.terms:
            return np.zeros((2, len(prior.slopes)))
        fits = [_Whitened.of(prior, own).regression for own in self.terms]
        slopes = np.vstack([fit.coefficients for fit in fits])[:, 1:]
        variances = np.vstack(
            [np.sum(fit.root**2, 2) * fit.energy[:, None] / fit.freedom for fit in fits]
        )[:, 1:]
        spread = np.maximum(variances.mean(0), slopes.var(0))
        return np.array([slopes.mean(0), np.sqrt(spread / len(slopes))])

    def _hyperpriors(self, parts: int, coordinates: int) -> dict[str, Hyperprior]:
        """All but the stretch are logs, in units of the stations' spread and of the total sill.

        The farther the stations' spacing is below their spread, the less is known of a range.
        """
        (points, varying), noise = self.samples.sites, self.samples.noise
        between = min(self.log_spacing + 2, 0) / 2
        log_ranges = [between] if parts == 1 else [0.0, self.log_spacing + 0.5]
        return {
            "ranges": Hyperprior(np.array(log_ranges), max(1.5, -self.log_spacing / 3)),
            "sills": Hyperprior(np.full(parts - 1, -1.0), 2.5),
            "nugget": Hyperprior(-2.5, 2.5),
            "stretch": Hyperprior(np.zeros(2), 0.35),
            "distances": Hyperprior(np.full(coordinates, -2.5), 1.0),
            "slopes": Hyperprior(np.full(points.shape[1] - 3 + varying.shape[2], -1.0), 3.0),
            "variance": Hyperprior(np.zeros(int(noise.any())), 3.0),
        }

    def _fitted(self, smoothness: tuple[float, ...], coordinates: int = 0) -> _Fit:
        """Fits a prior with a part for each smoothness, and so many covariates as coordinates."""
        hyperpriors = self._hyperpriors(len(smoothness), coordinates)
        readings = sum(own.is_own.sum() * own.weights.sum() for own in self.terms)
        size = 1 + _SLOPE_A_READING * readings
        found = posterior_mode(lambda p: self._loss(p, smoothness), hyperpriors, _LEVEL, size)
        return _Fit(self._prior(found, smoothness), self._loss(found, smoothness)[0])

    def _loss(self, parameters: Named, smoothness: tuple[float, ...]) -> tuple[float, Named]:
        prior, is_profiled = self._prior(parameters, smoothness), not parameters["variance"].size
        parts = in_parallel(lambda own: _loss(prior, own, is_profiled), self.terms)
        gradient = {
            name: sum((slopes[name] for _, slopes in parts), 0 * p) if p.size else p
            for name, p in parameters.items()
        }
        return sum(value for value, _ in parts), gradient

    def _prior(self, p: Named, smoothness: tuple[float, ...]) -> FieldPrior:
        sills, distances = np.exp(np.append(0, p["sills"])), np.exp(p["distances"])
        if not distances.size:
            distances = np.zeros(self.samples.sites.points.shape[1] - 3)
        covariance = Matern(
            np.array(smoothness), np.exp(p["ranges"]), sills / sills.sum(), p["stretch"], distances
        )
        nugget, variance = (math.exp(p[name].sum()) for name in ("nugget", "variance"))
        return FieldPrior(covariance, nugget, np.exp(p["slopes"]), variance)


class _Whitened(NamedTuple):
    distances: Float[np.ndarray, "blocks n n"]
    parts: list[Float[np.ndarray, "blocks n n"]]  # Of the covariance.
    T: Float[np.ndarray, "blocks n n"]
    columns: Float[np.ndarray, "T blocks*n q"]
    regression: Regression

    @classmethod
    def of(cls, prior: FieldPrior, terms: Terms) -> Self:
        c, (blocks, size, times, width) = prior.covariance, terms.columns.shape
        distances = np.array([cdist(block, block) for block in c.scaled(terms.points)])
        parts = [matern(distances, *a) for a in zip(c.smoothness, c.ranges, c.sills, strict=True)]
        T = np.sum(parts, 0)
        T.reshape(blocks, -1)[:, :: size + 1] += prior.noise(terms.noise)
        for block in T:  # LAPACK reads the transpose, in place.
            block.T[:] = lapack.dtrtri(lapack.dpotrf(block.T, overwrite_a=1)[0], overwrite_c=1)[0]
        white = T @ terms.columns.reshape(blocks, size, -1)
        white = white.reshape(-1, times, width).swapaxes(0, 1)

        own = white[:, terms.is_own.ravel()]
        gram = own.mT @ own
        information = gram[:, :-1, :-1] + np.diag(prior.drift_precisions)
        root = np.linalg.inv(np.linalg.cholesky(information)).mT
        explained = root.mT @ gram[:, :-1, -1:]
        energy = (gram[:, -1, -1] - np.sum(explained**2, (1, 2))).clip(_NO_ENERGY)
        regression = Regression((root @ explained)[..., 0], root, energy, own.shape[1] - 1)
        return cls(distances, parts, T, white, regression)


def _loss(prior: FieldPrior, terms: Terms, is_profiled: bool) -> tuple[float, Named]:
    """Minus the restricted log-likelihood, and its gradient in the parameters.

    Unless some noise is known, each time takes its likeliest scale. The loss moves with K as
    ½·Σ G∘dK, where G = T*T − aa* for the weighted residuals a, each less its value for the given
    stations alone (Guinness 2021).
    """
    (points, is_own, known, columns, weights), c = terms, prior.covariance
    blocks, size, times, width = columns.shape
    distances, parts, T, white, (beta, root, energy, freedom) = _Whitened.of(prior, terms)

    variance = energy / freedom if is_profiled else np.full(times, prior.variance)
    log_det = -2 * np.log(T.diagonal(0, 1, 2)[is_own]).sum() + np.log(prior.slopes).sum()
    log_det -= 2 * np.log(root.diagonal(0, 1, 2)).sum(1)
    value = weights @ (energy / variance + freedom * np.log(variance) + log_det) / 2

    mix = np.zeros(
        (times, width, width)
    )  # Its square is the loss's slope in the columns' products.
    mix[:, :-1, :-1], mix[:, :, -1] = (
        root,
        np.c_[-beta, np.ones(times)] / np.sqrt(variance[:, None]),
    )
    mix *= np.sqrt(weights[:, None, None])
    residuals, rows = (white @ mix).swapaxes(0, 1).reshape(blocks, size, -1), T * is_own[..., None]
    of_own, of_all = rows.mT @ residuals, T.mT @ residuals
    G = of_own @ (of_all - of_own / 2).mT
    G = weights.sum() * (rows.mT @ rows) - G - G.mT

    in_ranges = [
        matern_slope(distances, *part) for part in zip(c.smoothness, c.ranges, parts, strict=True)
    ]
    in_squares = G * sum(in_ranges) / (distances**2 + np.finfo(np.float32).tiny)
    laplacian_times = in_squares.sum(2)[..., None] * points - in_squares @ points
    in_metric = -np.tensordot(points, laplacian_times, ((0, 1), (0, 1)))
    east, north, up, *of_covariates = in_metric.diagonal()
    of_level = (east + north + up) * c.stretch / np.sqrt(1 + c.stretch @ c.stretch)
    in_sills, diagonal = np.array([np.vdot(G, part) for part in parts]), G.diagonal(0, 1, 2)
    slopes = {
        "ranges": np.array([np.vdot(G, part) for part in in_ranges]),
        "sills": (in_sills - c.sills * in_sills.sum())[1:],
        "nugget": prior.nugget * diagonal.sum(),
        "stretch": of_level + [east - north + up, 2 * in_metric[0, 1]],
        "distances": 2 * c.distances**2 * of_covariates,
        "slopes": weights.sum() - np.sum(mix**2, (0, 2))[1:-1] / prior.slopes,
        "variance": weights @ (freedom - energy / variance)
        - np.sum(diagonal * known) / prior.variance,
    }
    return value, {name: slope / 2 for name, slope in slopes.items()}
