"""The readings before and after each entry."""

from typing import Generic, NamedTuple

import numpy as np
from jax import lax

from gsp_jax.numerics.arrays import Kind, namespace


class NearestReadings(NamedTuple, Generic[Kind]):
    """The nearest readings of the same station, an entry's own included. With none, 0 at inf."""

    before: Kind
    after: Kind
    since: Kind  # In rows.
    until: Kind

    @property
    def distance(self) -> Kind:
        """Counts the rows to the nearer reading, up to the table's length."""
        return namespace(self.since).minimum(self.since, self.until).clip(max=len(self.since))

    @property
    def nearness(self) -> Kind:
        """0 at a station that has no reading."""
        return 1 / self.since.clip(1) + 1 / self.until.clip(1)

    @property
    def between(self) -> Kind:
        """Linear interpolation in time, level at the ends. With nothing to go by, 0."""
        weighted = self.before / self.since.clip(1) + self.after / self.until.clip(1)
        return weighted / namespace(weighted).where(self.nearness > 0, self.nearness, 1)


def nearest_readings(table: Kind, gaps: Kind | None = None) -> NearestReadings[Kind]:
    """Unless they are given, the gaps are where the table is NaN."""
    xp = namespace(table, gaps)
    gaps = xp.isnan(table) if gaps is None else gaps
    running_max = np.maximum.accumulate if xp is np else lax.cummax

    def last_reading(table: Kind, gaps: Kind) -> tuple[Kind, Kind]:
        rows = xp.arange(len(table), dtype=np.int32)[:, None]
        last = running_max(xp.where(gaps, -1, rows), 0)
        value = xp.where(last < 0, 0, xp.take_along_axis(table, last, 0))
        return value, xp.where(last < 0, np.inf, (rows - last).astype(np.float32))

    before, since = last_reading(table, gaps)
    after, until = last_reading(table[::-1], gaps[::-1])
    return NearestReadings(before, after[::-1], since, until[::-1])
