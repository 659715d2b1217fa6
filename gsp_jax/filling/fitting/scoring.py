"""Scores a trial fill, beside the simplest method."""

import numpy as np

from gsp_jax.filling.fitting.submodel import TrialFill
from gsp_jax.filling.history.table import (
    interpolated,
    station_means,
)
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.model import Score
from gsp_jax.learning.calibration import Z95

_TOP_SHARE = 0.1


def score(
    table: np.ndarray, trials: list[TrialFill], circle: Circle | None, ordered: bool
) -> Score:
    scored = np.all([~np.isnan(trial.mean) for trial in trials], 0)
    if not scored.any():
        return Score(*(np.array(0.0) for _ in Score._fields))
    training, truth = np.where(trials[0].held, np.nan, table), table[scored]
    simplest = interpolated if ordered else lambda a: np.broadcast_to(station_means(a), a.shape)
    moments = [(trial.mean[scored], trial.std[scored]) for trial in trials]
    if circle is None:
        (mean, std), baseline = moments[0], simplest(training)[scored]
        errors, baseline_errors = mean - truth, baseline - truth
    else:
        mean, std = map(np.asarray, circle.moments(*moments))
        parts = (simplest(np.asarray(a))[scored] for a in circle.components(training))
        half = circle.period / 2
        errors, baseline_errors = (
            (a - truth + half) % (2 * half) - half for a in (mean, circle.angle(*parts))
        )
    covered = abs(errors) <= Z95 * std
    return Score(
        readings=np.array(float(len(truth))),
        rmse=_rms(errors),
        coverage=np.array(covered.mean()),
        top_coverage=np.array(covered[mean >= np.quantile(mean, 1 - _TOP_SHARE)].mean()),
        baseline_rmse=_rms(baseline_errors),
        covariate_gain=np.array(np.mean([trial.covariate_gain for trial in trials])),
    )


def _rms(errors: np.ndarray) -> np.ndarray:
    return np.array(np.sqrt(np.mean(np.square(errors, dtype=np.float64))))
