"""Fits a map: a few priors, which are averaged by how well they predict held-out stations.

A few stations seldom tell whether a field is rough or smooth, or needs a square root, so all these
priors are kept. Stations are held out singly, and with buffers that match the distances at which
the map predicts.

References:
    Milà, Mateu, Pebesma and Meyer (2022), "Nearest neighbour distance matching leave-one-out
        cross-validation for map validation". https://doi.org/10.1111/2041-210X.13851
"""

import operator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from gsp_jax.learning.mixture import weights_by_error
from gsp_jax.mapping.calibration import ConformalFactor, VariancePrior
from gsp_jax.mapping.kriging import Moments
from gsp_jax.mapping.likelihood import Likelihood
from gsp_jax.mapping.model import MapLabels, MapModel, Member, Record, Standards
from gsp_jax.mapping.network import held_out, left_out_tests, networks_of, with_holes
from gsp_jax.mapping.samples import FieldPrior
from gsp_jax.mapping.scales import Scale, Scaling, scales_for
from gsp_jax.numerics.threads import serial_lapack
from gsp_jax.priors.places import Frame

_TYPICAL_PLACES = 500
_SCORES = ndtri(np.linspace(0.1, 0.9, 5))[:, None, None, None]  # Of the quantiles that are judged.


class _Trial(NamedTuple):
    """Each loss is a product over the two designs. With squares, one bad station would decide."""

    member: Member
    of_law: float  # The pinball loss of its quantiles, which is about its CRPS.
    of_mean: float  # Its absolute error.


def fit_model(
    record: Record, geographic: bool, bounds: tuple[float, float], labels: MapLabels
) -> MapModel:
    """A rough prior is fitted on each scale, and then a smooth one on the better scale."""
    (xy, fixed, varying), table = record.stations, record.table
    standards = Standards(Frame.around(xy, geographic), Scaling.of(fixed), Scaling.of(varying))
    scales = scales_for(table, bounds[0])
    likelihoods = {scale: Likelihood(standards.samples(record, scale)) for scale in scales}
    samples = likelihoods[scales[0]].samples
    points, alone = samples.sites.points[:, :3], left_out_tests(networks_of(samples))
    designs = alone, with_holes(alone, points, _map_distances(standards.frame, points))

    def tried(scale: Scale, prior: FieldPrior) -> _Trial:
        samples = likelihoods[scale].samples
        held = held_out(prior, samples, *designs)
        left_out = Moments(held.mean[0], held.variance[0])
        pooling = VariancePrior.of(samples.readings, left_out)
        variances = pooling.variances(samples.readings, left_out)
        quantiles = scale.from_latent(held.mean + _SCORES * np.sqrt(held.variance * variances))
        misses = table - quantiles.clip(*bounds)
        pinball = np.nansum(misses * (ndtr(_SCORES) - (misses < 0)), (0, 2, 3))
        widening = ConformalFactor.of(samples.readings, held, variances)
        coefficients = likelihoods[scale].coefficients(prior)
        prior = prior if record.noise.any() else prior._replace(variance=pooling.variance)
        member = Member(1.0, 1.0, scale, prior, pooling, widening, coefficients)
        estimates = scale.moments(held.mean, held.variance * variances)[0].clip(*bounds)
        return _Trial(member, pinball.prod(), np.nansum(abs(table - estimates), (1, 2)).prod())

    by_error = operator.attrgetter("of_mean")
    with serial_lapack():
        trials = [tried(scale, likelihoods[scale].rough_prior()) for scale in scales]
        best = min(trials, key=by_error).member.scale
        smooth = [tried(best, prior) for prior in likelihoods[best].smooth_priors()]
        trials.append(min(smooth, key=by_error))
    weights, shares = (
        weights_by_error(own).tolist() for own in np.array([t[1:] for t in trials]).T
    )
    members = [
        trial.member._replace(weight=weight, share=share)
        for trial, weight, share in zip(trials, weights, shares, strict=True)
        if weight or share
    ]
    members.sort(key=lambda member: -member.weight)
    return MapModel(standards, tuple(members), bounds, record, labels)


def _map_distances(frame: Frame, points: np.ndarray) -> np.ndarray:
    """Returns the distance from random places among the stations to the nearest station.

    Holes of these radii make a held-out station as hard to predict as a place of the map is, which
    on tracks and in clusters is far harder than from its nearest neighbour (Milà et al. 2022).
    """
    rng = np.random.default_rng(0)
    first, second = rng.choice(points[np.lexsort(points.T)], (2, _TYPICAL_PLACES))
    places = first + rng.random((_TYPICAL_PLACES, 1)) * (second - first)
    return KDTree(points).query(frame.on_surface(places))[0]
