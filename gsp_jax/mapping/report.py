"""A map's model in a geostatistician's terms: its parameters as text, and its variogram."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from gsp_jax.mapping.map import Map, Questions
from gsp_jax.mapping.model import MapModel, Member

EARTH_RADIUS = 6371.0  # Kilometres.
_LAGS, _PAIRED_STATIONS, _PAIRED_TIMES = 15, 1000, 20
_LONGEST_LAG = 1.5  # In spreads of the stations: about half of their region's width.


def _length_unit(model: MapModel) -> tuple[float, str]:
    """Returns the length of one unit of the model's coordinates, and how to print its unit."""
    frame = model.standards.frame
    return (frame.spread * EARTH_RADIUS, " km") if frame.geographic else (frame.spread, "")


def described(model: MapModel) -> str:
    (times, size), (low, high) = model.record.table.shape, model.bounds
    lines = [f"MapModel of {size:,} stations at {times:,} time{'s' * (times > 1)}"]
    lines[0] += f", with bounds {low:g} to {high:g}" if np.isfinite([low, high]).any() else ""
    for member in model.members:
        lines += [
            f"prior with {member.share:.0%} of the estimate, {member.weight:.0%} of the draws",
            *(f"  {line}" for line in _lines(model, member)),
        ]
    return "\n".join(lines)


def _lines(model: MapModel, member: Member) -> list[str]:
    """Variances are for a typical time, and with the coefficients they are after the transform."""
    (length, unit), scale, c = _length_unit(model), member.scale, member.prior.covariance
    variance = member.pooling.variance * scale.latent_unit**2
    lines = [
        f"transform: square root of (reading - {scale.origin:.4g})"
        if scale.rooted
        else "transform: none"
    ]
    lines += [
        f"Matérn: smoothness {nu:g}, range {reach * length:.3g}{unit}, sill {sill * variance:.3g}"
        for nu, reach, sill in zip(c.smoothness, c.ranges, c.sills, strict=True)
    ]
    (least, most), axes = np.linalg.eigh(c.axes[:2] @ c.axes[:2].T)
    azimuth = np.degrees(np.arctan2(*axes[:, 0])) % 180
    lines.append(f"nugget: {member.prior.nugget * variance:.3g}")
    lines.append(
        f"anisotropy: {np.sqrt(most / least):.2f} to 1, longest at {azimuth:.0f}° from north"
    )
    spreads = np.r_[model.standards.fixed.spread, model.standards.varying.spread]
    slopes = zip(
        model.labels.covariates, *member.coefficients * scale.latent_unit / spreads, strict=False
    )
    return lines + [
        f"coefficient of {name}: {mean:.3g} ± {error:.2g}" for name, mean, error in slopes
    ]


class Variogram(NamedTuple):
    """The variogram of the leading member's residuals, with the anisotropy taken out."""

    lags: Float[np.ndarray, " lags"]
    empirical: Float[np.ndarray, " lags"]
    distances: Float[np.ndarray, " points"]
    fitted: Float[np.ndarray, " points"]
    unit: str
    is_rooted: bool


def variogram(model: MapModel) -> Variogram:
    """Matheron's estimate, ½·mean (zᵢ − zⱼ)². Each time counts at the typical time's size."""

    member, samples, variances, _ = Map.of(model, model.record, Questions()).parts[0]
    c, rng, (length, unit) = member.prior.covariance, np.random.default_rng(0), _length_unit(model)
    varies = np.flatnonzero(np.nanmax(samples.readings, 1) > np.nanmin(samples.readings, 1))
    rows = rng.permutation(varies)[:_PAIRED_TIMES]
    sites, readings, _ = samples.some(rows, rng.permutation(len(samples.noise))[:_PAIRED_STATIONS])
    points = c.scaled(sites.points)
    first, second = KDTree(points).query_pairs(_LONGEST_LAG, output_type="ndarray").T
    apart = np.linalg.norm(points[first] - points[second], axis=1)
    bins, totals = (_LAGS * np.sqrt(apart / _LONGEST_LAG)).astype(int), np.zeros((3, _LAGS + 1))
    for t, row in enumerate(readings):
        z = (row - sites.drift(t)[:, 1:] @ member.coefficients[0]) / np.sqrt(variances[rows[t]])
        halves = (z[first] - z[second]) ** 2 / 2
        is_pair = ~np.isnan(halves)
        totals += [
            np.bincount(bins[is_pair], a[is_pair], _LAGS + 1) for a in (is_pair, apart, halves)
        ]
    counts, lags, halves = totals[:, totals[0] > 0]
    distances, size = (
        np.linspace(0, _LONGEST_LAG, 200),
        member.pooling.variance * member.scale.latent_unit**2,
    )
    fitted = member.prior.noise(samples.noise).mean() + 1 - c.at(distances)
    return Variogram(
        length * lags / counts,
        size * halves / counts,
        length * distances,
        size * fitted,
        unit,
        member.scale.rooted,
    )
