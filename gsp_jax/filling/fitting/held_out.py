"""Block cross-validation for a table: which readings to hold out, and what each is used for.

The held-out readings copy the real gaps, so that they are as hard to predict. They are split, a
whole outage at a time, into sets for training, for early stopping and for the reported score.
"""

from typing import NamedTuple

import numpy as np

from gsp_jax.filling.history.table import distance_to_reading, within_record

HELD_SHARE = 0.15  # More would make the trial much harder than the real task.
_ENOUGH_HELD = 2000  # Their RMSE has a standard error of about 2%.
_FEWEST_GAPS = 0.005  # A table with a smaller share of gaps does not show what gaps to expect.
_TOO_FEW = 0.2  # Of the readings wanted. Gaps that give no more are too long to copy.
_STRETCHES = 32  # Of time, among which the held-out readings are dealt.
_FEWEST_LOTS = 6
_ASIDE = (0.1, 1 / 3)  # The range of their share that is scored, and again that checks.
_SHORTEST_STRETCH, _FEWEST_STRETCHES = 8, 12  # A sparse row's neighbours in time are sparse too.
_SCATTERED = 7  # Gaps at random seem up to this long, when measured as four median distances.
_COPIES, _NEARLY = 16, 0.75  # Gaps are copied so often, or up to this share of the quota.
_RUN_RATIO, _LONGEST_RUN, _FEWEST_RUNS = 4, 64, 10  # Of made-up gaps.
_KEPT_SHARE = 0.25  # Of a station's readings, at least.
_ROW_SHARE = 0.12  # Of a row's stations, this many may always be held out.
_FEWEST_STATIONS = 3  # Fewer whole ones would cost the trial more than they tell.
_GOLDEN = (5**0.5 - 1) / 2


class Split(NamedTuple):
    """Held-out readings, as disjoint masks."""

    training: np.ndarray  # The calibration is fitted to these,
    checking: np.ndarray  # and stopped by these. Both decide the other choices.
    scored: np.ndarray  # These decide nothing.
    outages: np.ndarray  # A number for each entry. Those that share one err together.

    @property
    def tuning(self) -> np.ndarray:
        return self.training | self.checking

    @property
    def held(self) -> np.ndarray:
        return self.tuning | self.scored


def split(held: np.ndarray, seen: np.ndarray) -> Split:
    """Deals out whole outages: brief ones by time, or in a short record by station."""
    length, size = held.shape
    rows = np.arange(length)[:, None]
    begins = np.maximum.accumulate(np.where(seen & ~held, rows + 1, 0), 0)
    outages = np.unique((np.arange(size) * (length + 1) + begins)[held], return_inverse=True)[1]
    groups = np.broadcast_to(np.arange(size), held.shape)[held]
    if length >= _STRETCHES:
        stretch = held.sum(1).cumsum() * _STRETCHES // max(held.sum(), 1)
        # A long one is dealt alone, and cut only if it would leave too little for the others.
        lengths, firsts = np.bincount(outages), begins[held]
        piece = (np.nonzero(held)[0] - firsts) * _FEWEST_LOTS // max(held.sum(), 1)
        own_lot = np.unique(outages * _FEWEST_LOTS**2 + piece, return_inverse=True)[1]
        groups = np.where(lengths[outages] > length / _STRETCHES, own_lot, stretch[firsts])
    numbered, dealt = np.zeros((2, *held.shape), np.int32)
    numbered[held], dealt[held] = outages, groups
    return deal(held, dealt, numbered)


def deal(held: np.ndarray, groups: np.ndarray, outages: np.ndarray) -> Split:
    lot = groups * _GOLDEN % 1
    share = np.clip(2 * _ENOUGH_HELD / max(held.sum(), 1), *_ASIDE)
    scored, checking = held & (lot < share), held & (lot >= 1 - share)
    return Split(held & ~scored & ~checking, checking, scored, outages)


def spans_many_rows(held: np.ndarray) -> bool:
    """Whether each stretch of `split` can have rows of its own."""
    return bool(held.any(1).sum() >= _STRETCHES)


def hold_out(seen: np.ndarray, seed: int = 0) -> np.ndarray:
    """Readings to hide, shaped like the real gaps."""
    rng, single_row = np.random.default_rng(seed), len(seen) == 1
    gaps = ~seen & (seen.any(0) | single_row)
    spare, quota = seen & ((seen.sum(0) > 1) | single_row), int(HELD_SHARE * seen.sum())

    def like(gaps: np.ndarray) -> np.ndarray:
        held, stretch = _copies(rng, gaps, spare, quota), stretches_of(gaps)
        held = _at_most(rng, _no_row_much_emptier(rng, held, gaps, stretch), quota, stretch)
        return held & (((seen & ~held).sum(0) >= _KEPT_SHARE * seen.sum(0)) | single_row)

    held = like(gaps) if gaps.mean() >= _FEWEST_GAPS else np.zeros_like(seen)
    if held.sum() > _TOO_FEW * min(quota, _ENOUGH_HELD):
        return held
    return like(_ordinary_gaps(rng, seen.shape))


def hold_out_together(seen: list[np.ndarray], changing: list[np.ndarray]) -> list[np.ndarray]:
    """Chooses each series' held-out readings. Series that fail together are hidden together."""
    rng, held = np.random.default_rng(0), [np.zeros_like(one) for one in seen]
    for number, (read, inside) in enumerate(zip(seen, changing, strict=True)):
        if not len(inside):
            continue
        own = held[number]
        own[:, inside] = hold_out(read[:, inside], number) | hold_out_stations(read[:, inside])
        if not number or read.all():
            continue
        follows = [np.sum(~other & ~read) / max(np.sum(~other), 1) for other in seen[:number]]
        leader = int(np.argmax(follows))
        explained = np.sum(~seen[leader] & ~read) / np.sum(~read)
        shared = _some_outages(rng, held[leader], seen[leader], follows[leader]) & read
        shared &= np.isin(np.arange(read.shape[1]), inside)
        together = shared | _some_outages(rng, own, read, 1 - explained)
        if together.any() and (read & ~together).any():
            held[number] = together
    return held


def _some_outages(
    rng: np.random.Generator, held: np.ndarray, seen: np.ndarray, share: float
) -> np.ndarray:
    outages = split(held, seen).outages
    return held & (rng.random(outages.max() + 1) < share)[outages]


def hold_out_stations(seen: np.ndarray) -> np.ndarray:
    """Whole stations, in the share that those never read have among the gaps."""
    read = np.flatnonzero(seen.any(0))
    share = len(seen) * (seen.shape[1] - len(read)) / max(np.sum(~seen), 1)
    count = round(HELD_SHARE * share * len(read))
    if len(seen) == 1 or count < _FEWEST_STATIONS:
        return np.zeros_like(seen)
    chosen = np.random.default_rng(0).choice(read, count, replace=False)
    return seen & np.isin(np.arange(seen.shape[1]), chosen)


def stretches_of(gaps: np.ndarray) -> np.ndarray:
    """Each row's stretch of time. Readings are held out by stretch, so that outages stay long."""
    # An entry of a gap typically lies a quarter of its length from the nearer end.
    gap_length = 4 * np.median(distance_to_reading(~gaps)[gaps]) if gaps.any() else 0
    shortest = min(_SHORTEST_STRETCH, len(gaps) // _FEWEST_STRETCHES)
    length = np.clip(2 * (gap_length - _SCATTERED), shortest, len(gaps) // 2)
    return np.arange(len(gaps)) // max(int(length), 1)


def _ordinary_gaps(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Runs of 1, 4, 16, … rows, up to a tenth of the record, each length taking an equal share."""
    longest = np.clip(shape[0] / _FEWEST_RUNS, 1, _LONGEST_RUN)
    lengths = _RUN_RATIO ** np.arange(1 + int(np.log2(longest) / np.log2(_RUN_RATIO)))
    gaps = np.zeros(shape, bool)
    for length in lengths:
        blocks = rng.random((shape[0] // length + 1, shape[1])) < HELD_SHARE / len(lengths)
        gaps |= blocks.repeat(length, 0)[: shape[0]]
    return gaps


def _late_starts_and_early_ends(gaps: np.ndarray) -> np.ndarray:
    """Marks the gaps before and after each station's record.

    None is marked if nearly all belong to one or two stations, whose copies would all err by
    chance.
    """
    ends = ~within_record(~gaps) & ~gaps.all(1, keepdims=True)
    lengths = ends.sum(0, dtype=float)
    return ends & (lengths.sum() ** 2 >= _FEWEST_STATIONS * lengths @ lengths)


def _copies(
    rng: np.random.Generator, gaps: np.ndarray, spare: np.ndarray, quota: int
) -> np.ndarray:
    """The gaps, moved by half the record; then to other places; then single readings.

    Late starts and early ends only move to other stations. In the middle of the record they would
    have readings on both sides, and be easier than they are.
    """
    ends = _late_starts_and_early_ends(gaps)
    inner = gaps & ~ends
    held = np.roll(inner, len(gaps) // 2, 0) & spare
    for _ in range(_COPIES):
        if held.sum() < _NEARLY * quota:
            rows, stations = rng.integers(gaps.shape)
            held |= (np.roll(inner, (rows, stations), (0, 1)) | np.roll(ends, stations, 1)) & spare
    if (short := min(quota, _ENOUGH_HELD) - held.sum()) > 0:
        held.flat[rng.permutation(np.flatnonzero(spare & ~held))[:short]] = True
    return held


def _no_row_much_emptier(
    rng: np.random.Generator, held: np.ndarray, gaps: np.ndarray, stretch: np.ndarray
) -> np.ndarray:
    """Gives stations back where a row would be much emptier than the one that it copies."""
    missing, size = gaps.sum(1), gaps.shape[1]
    room = np.maximum(np.roll(missing, len(gaps) // 2) - missing, np.ceil(_ROW_SHARE * size))
    order = rng.permuted(np.tile(np.arange(size), (stretch[-1] + 1, 1)), axis=1)[stretch]
    ranked, kept = np.take_along_axis(held, order, 1), np.empty_like(held)
    np.put_along_axis(kept, order, ranked & (ranked.cumsum(1) <= room[:, None]), 1)
    return kept


def _at_most(
    rng: np.random.Generator, held: np.ndarray, quota: int, stretch: np.ndarray
) -> np.ndarray:
    if held.sum() <= quota:
        return held
    # Multiples of the golden ratio spread the stretches that stay evenly over the record.
    turns, size = (np.arange(stretch[-1] + 1) * _GOLDEN + rng.random()) % 1, held.shape[1]
    rank = turns.argsort().argsort()[stretch, None] * size + rng.permutation(size)
    rank = rank * len(held) + np.arange(len(held))[:, None]  # The last one is cut short.
    return held & (rank < np.partition(rank[held], quota)[quota])
