"""`fit_prior` on a large graph: the field's Matérn member, and the record's leading patterns."""

import numpy as np

from gsp_jax.filling.fitting.field.candidates import (
    Candidate,
    Images,
    Shape,
    leading_patterns,
    variance_scale,
)
from gsp_jax.filling.fitting.field.clouds import hold_out_clouds
from gsp_jax.filling.fitting.field.graph import prepare
from gsp_jax.filling.fitting.field.priors import LADDERS, Validation, search
from gsp_jax.filling.fitting.levels import pooled_levels
from gsp_jax.filling.fitting.transform import plain_units, working_type
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.priors.tables.noise import Rademacher
from gsp_jax.recovery.conditioning import condition
from gsp_jax.signals.kernels import MaternKernel, PatternedKernel

_DECAYS = 2.5 ** -np.arange(14.0)
_MOST_PATTERNS = 128
_LEAST_SHARE = 0.01  # Of the variance, that is left to the stationary part.
_LEAST_NOISE = 1e-4  # Of the PSD's peak: `wiener_filter` needs this much in float32.


def fit_large_prior(
    L: SparseLaplacian, history: np.ndarray
) -> tuple[np.ndarray, MaternKernel, np.ndarray]:
    """The mean, the PSD and the noise."""
    graph, units = prepare(L, working_type(history)), plain_units(history, shared=True)
    table = units.centre(history)[:, graph.L.order].astype(graph.moments.dtype)
    images, gaps = Images(graph, table, False), np.isnan(table)
    fitted = _of_matching_variance(images, _with_best_nugget(images))

    unit, decay = float(units.unit[0] * fitted.completion.levels.spread[0]), fitted.shape.decay
    peak = variance_scale(fitted) / decay * unit**2
    psd = MaternKernel(2 * (decay * graph.scale) ** -0.5, 2.0, peak)
    if images.most_patterns:
        patterns, share = _patterns(fitted.completion.mean, gaps)
        patterns = (unit * patterns[graph.L.position]).astype(history.dtype)
        psd = PatternedKernel(psd.length, psd.nu, psd.scale, patterns, share)
    noise = max(float(fitted.prior.nugget) * unit**2, _LEAST_NOISE * peak)
    level = fitted.completion.levels.profile[0, graph.L.position].astype(history.dtype)
    return units.restore(level), psd, np.asarray(noise, history.dtype)


def _with_best_nugget(images: Images) -> Candidate:
    held = hold_out_clouds(images.graph.matrix, ~np.isnan(images.table))
    trial = images._replace(table=np.where(held, np.nan, images.table))
    shape = Shape(own_levels=len(images.table) > 2, trend=0.0)
    start = trial.first_candidate(shape, pooled_levels(images.table))
    return search(trial, Validation(images.table, held), start, {"nugget": LADDERS["nugget"]})


def _of_matching_variance(images: Images, last: Candidate) -> Candidate:
    """Lengthens the range until the prior varies as much as the readings do.

    The scale follows their roughness, and small gaps say almost nothing of the range.
    """
    seen, everywhere = ~np.isnan(images.table), np.ones(images.table.shape, bool)
    misfits = []
    for decay in _DECAYS.tolist():
        last = images.candidate(last.shape._replace(decay=decay, smoothness=1 / decay), last)
        variance = np.mean(
            np.asarray(condition(last.prior, everywhere).draw(Rademacher.numbered(0)).variance)
        )
        ratio = variance / (np.mean(last.completion.mean[seen] ** 2) or variance)
        misfits.append((abs(np.log(ratio)), last))
        del misfits[:-2]  # The best is one of the two that the crossing lies between.
        if ratio >= 1:
            break
    return min(misfits, key=lambda pair: pair[0])[1]


def _patterns(z: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, float]:
    """The patterns, and the share of one half's variance that the other half's patterns miss."""
    halves, missed = np.array_split(np.arange(len(z)), 2), 0.0
    for known, new in (halves, halves[::-1]):
        count = min(len(known), _MOST_PATTERNS)
        span = np.linalg.qr(leading_patterns(z[known], gaps[known], count))[0]
        missed += np.sum((z[new] - z[new] @ span @ span.T) ** 2)
    share = float(np.clip(missed / (np.sum(z**2) or 1), _LEAST_SHARE, 1))
    return np.sqrt(1 - share) * leading_patterns(z, gaps, min(len(z), _MOST_PATTERNS)), share
