"""Which series are modelled together: those that tell of each other's held-out errors."""

import itertools

import numpy as np

from gsp_jax.filling.fitting.levels import first_fill
from gsp_jax.filling.fitting.series import Series
from gsp_jax.filling.fitting.stations.priors import SHORT_RECORD
from gsp_jax.filling.history.table import mean_of_readings
from gsp_jax.learning.comparison import is_better

_CLEAR_GAIN = 0.02  # The share of a first guess's squared error that another series must explain,
_SURE = 3  # by so many standard errors.
_ENOUGH, _FOLDS = 500, 5
_MOST_COLUMNS = 1200  # Of a group, whose cost grows with their cube.


def gain(target: Series, other: Series, ordered: bool) -> float:
    """Hides the other where the target is hidden, to see whether a first guess errs alike."""
    held, tuning = (target.everywhere(a) for a in (target.split.held, target.split.tuning))
    gaps, outages = np.isnan(target.table), target.everywhere(target.split.outages)
    folds, unknown = [held], other.everywhere(other.split.held)
    if tuning.sum() < _ENOUGH:  # Then every reading that is not scored is held out in turn.
        outages = np.random.default_rng(0).permutation(gaps.size).reshape(gaps.shape)
        tuning = ~gaps & ~target.everywhere(target.split.scored)
        folds = [outages % _FOLDS == fold for fold in range(_FOLDS)]
    helps = tuning & ~unknown & ~np.isnan(other.table)
    if helps.sum() <= _SURE**2:
        return 0.0
    own, theirs = np.zeros((2, *gaps.shape))
    for fold in folds:
        own[fold] = _errors(target.latent(), gaps | fold, ordered)[fold]
        theirs[fold] = _errors(other.latent(), gaps | fold | unknown, ordered)[fold]
    products = (own * theirs)[helps]
    if not is_better(np.sign(products.sum()) * products, 0, outages[helps], _SURE):
        return 0.0
    return float(products.sum() ** 2 / (np.sum(theirs[helps] ** 2) * np.sum(own[tuning] ** 2)))


def _errors(latent: np.ndarray, hidden: np.ndarray, ordered: bool) -> np.ndarray:
    """Roots of their sizes, so that no few large ones decide."""
    known = np.where(hidden, np.nan, latent)
    level = (
        mean_of_readings(known, 0)
        if len(latent) > SHORT_RECORD
        else mean_of_readings(known.ravel(), 0)
    )
    errors = np.float64(latent - level - first_fill(known - level, ordered))
    return np.sign(errors) * np.sqrt(abs(errors))


def helps(target: Series, other: Series, ordered: bool) -> bool:
    return gain(target, other, ordered) > _CLEAR_GAIN


def grouped(series: list[Series], guesses: dict[int, int], ordered: bool) -> list[tuple[int, ...]]:
    """Joins the pairs that gain most first. `guesses` gives the number of each series' own."""
    groups = {
        number: (number, guesses[number]) if number in guesses else (number,)
        for number in range(len(series) - len(guesses))
    }
    gains = {
        (a, b): gain(series[a], series[b], ordered)
        for a, b in itertools.permutations(groups, 2)
        if len(series[b].inside)
    }
    for a, b in sorted(gains, key=gains.__getitem__, reverse=True):
        joined = tuple(sorted({*groups[a], *groups[b]}))
        columns = sum(len(series[number].inside) for number in joined)
        if gains[a, b] > _CLEAR_GAIN and columns <= _MOST_COLUMNS:
            groups |= {number: joined for number in joined if number in groups}
    return sorted(set(groups.values()))
