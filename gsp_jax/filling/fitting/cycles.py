"""Finds a table's periods, such as the day and the week, from its autocorrelation.

The seasonal profile is each station's mean at each phase, with its harmonics shrunk by a Wiener
filter.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from gsp_jax.filling.history.table import mean_of_readings

_FEWEST_REPEATS = 3
_SHORTEST_PERIOD = 5  # Below this, the short lags do a cycle's work.
_MOST_TURNS = 12  # Of a cycle within a longer one. Beyond that, chance finds more than there is.
_CLEAR_PEAK = 0.04  # In autocorrelation, above the troughs on either side.
_BEYOND_CHANCE = 1.5  # Any period's profile holds about one turn's share of the variance.
_YEARS, _BROAD_PEAK = (365, 8766), 0.015  # In days and in hours; and as a share of one.
_ENTRIES_AT_ONCE = 2**20


def candidate_periods(z: np.ndarray) -> list[int]:
    """Periods that a standardised table with gaps may have, in ascending order.

    A strong cycle shows in the readings, and a weak one beside slow weather in their steps. Either
    may show its second harmonic best, as two rush hours do.
    """
    found = {
        _clearest_period(_autocorrelation(series), _SHORTEST_PERIOD, lambda lag: lag // 2)
        for series in (z, np.diff(z, axis=0))
    }
    doubled = {_as_year(times * period) for period in found if period for times in (1, 2)}
    return sorted(period for period in doubled if _FEWEST_REPEATS * period <= len(z))


def _as_year(period: int) -> int:
    """A year's peak is so broad that chance moves it by a day or two, and its phase then drifts."""
    return next((year for year in _YEARS if abs(period / year - 1) < _BROAD_PEAK), period)


def longer_period(anomalies: np.ndarray, period: int) -> int | None:
    """A multiple of the period at which what its profile leaves still repeats, as a week does."""
    by_turn = _autocorrelation(anomalies)[::period]
    turns = _clearest_period(by_turn[: _FEWEST_REPEATS * (_MOST_TURNS + 1) - 1], 2, lambda _: 1)
    return None if turns is None else turns * period


def _clearest_period(
    correlation: np.ndarray, shortest: int, to_trough: Callable[[int], int]
) -> int | None:
    """The lag whose multiples stand highest above the troughs beside them, for their number."""
    clearness = {}
    for lag in range(shortest, len(correlation) // _FEWEST_REPEATS + 1):
        tops, step = np.arange(lag, max(len(correlation) // 2, 2 * lag) + 1, lag), to_trough(lag)
        rises = correlation[tops] - (correlation[tops - step] + correlation[tops + step]) / 2
        if min(*rises[:2], rises.mean()) > _CLEAR_PEAK:
            clearness[lag] = rises.mean() * np.sqrt(len(tops))
    return max(clearness, key=clearness.__getitem__, default=None)


def _autocorrelation(z: np.ndarray) -> np.ndarray:
    """Returns the autocorrelation at each lag, pooled over all stations' pairs of readings."""
    points = scipy.fft.next_fast_len(2 * len(z), real=True)

    def lagged_sums(x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(x.T, -(-x.size // _ENTRIES_AT_ONCE))
        power = sum(np.sum(abs(scipy.fft.rfft(b, points)) ** 2, 0, np.float64) for b in blocks)
        return scipy.fft.irfft(power, points)[: len(x)]

    pairs = lagged_sums(np.asarray(~np.isnan(z), np.float32)).round()
    covariance = lagged_sums(np.nan_to_num(z)) / pairs.clip(1)
    return covariance / (covariance[0] or 1)


def cycle_profile(z: np.ndarray, period: int) -> np.ndarray:
    """Each station's mean at each phase, (period, N).

    Each harmonic is kept as far as the odd and the even turns agree on it: a Wiener filter. What
    all stations share is judged apart from what each has of its own.
    """
    level = mean_of_readings(z, 0)[None]
    if period == 1:
        return level
    whole, even, odd = (scipy.fft.rfft(a, axis=0) for a in _phase_means(z - level, period))

    def kept(whole: np.ndarray, even: np.ndarray, odd: np.ndarray) -> np.ndarray:
        signal = (even * odd.conj()).real.sum(1, keepdims=True)
        total = np.sum(abs(even + odd) ** 2 / 4, 1, keepdims=True)
        return whole * signal.clip(0, total) / np.where(total > 0, total, 1)

    shared = [a.mean(1, keepdims=True) for a in (whole, even, odd)]
    own = [a - b for a, b in zip((whole, even, odd), shared, strict=True)]
    return level + scipy.fft.irfft(kept(*shared) + kept(*own), period, axis=0)


def cyclic_share(z: np.ndarray, period: int) -> float:
    """The share of a table's variance on which its odd and its even turns agree.

    It is 0 if slow weather could have done as much, as it can when the turns are few.
    """
    centred, read = z - mean_of_readings(z, 0), ~np.isnan(z).all(1)
    _, even, odd = _phase_means(centred, period)
    phases = np.unique(np.flatnonzero(read) % period)
    share = float(np.mean((even * odd)[phases]) / (np.nanmean(centred**2) or 1))
    return share if share > _BEYOND_CHANCE * len(phases) / read.sum() else 0.0


def _phase_means(z: np.ndarray, period: int) -> list[np.ndarray]:
    """Returns the mean at each phase over all turns of the cycle, the even ones, and the odd ones.

    A phase with no reading has the mean 0.
    """
    turns = -(-len(z) // period)
    padded = np.pad(z, ((0, turns * period - len(z)), (0, 0)), constant_values=np.nan)
    by_turn = padded.reshape(turns, period, -1)
    return [mean_of_readings(by_turn[part], 0) for part in (np.s_[:], np.s_[::2], np.s_[1::2])]
