"""Writes a time that a table lacked as the table writes its others."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled.times.labels import ZONE, offset_hours

_SAMPLES = 60  # Lines from the start, and as many again from all over.
_GOLDEN = 0.618034  # Its multiples are spread out, and in step with no cycle.
_ZONE_AT_END = re.compile(rf"(?i)(?<=\d:\d\d)((?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?)({ZONE})$")
_TOKEN = re.compile(r"[0-9]+|[^\W\d_]+|.")
_FIELDS = "%Y %m %d %H %M %S %I %y %j %G %V %u %b %B %a %A %p quarter".split()
_FIELDS += "%Y%m%d %Y%m%d%H %Y%m%d%H%M %Y%m%d%H%M%S %Y%m %y%m%d %Y%j %H%M %H%M%S".split()


class _Pattern(NamedTuple):
    ends_at_24: bool  # Whether midnight is written as the end of the day before.
    fields: list[str | None]  # What each token stands for. None is a constant.


class Speller:
    """Learns what each run of digits or letters in a table's time cells stands for."""

    def __init__(self, cells: np.ndarray, times: pd.Index) -> None:
        """`cells` is (lines, time columns), and `times` has each line's."""
        _, first = np.unique(times.to_numpy(), return_index=True)
        self.cells, self.index = cells[first], times[first]
        self.learned: dict[int, _Pattern | None] = {}

    def __call__(self, time: pd.Timestamp | float) -> list[str]:
        place = max(int(self.index.searchsorted(time, "right")) - 1, 0)
        if self.index[place] == time:
            return list(self.cells[place])
        if not isinstance(time, pd.Timestamp):
            return [f"{time:.15g}"]
        # A line at midnight may have left its clock out, so the next one may be a better example.
        example = max(
            range(place, min(place + 2, len(self.cells))), key=lambda i: len(self._split(i)[0])
        )
        tokens, zone = self._split(example)
        if pattern := self._pattern(len(tokens)):
            local = self._local(time, zone)
            words = [
                token if field is None else _spelt(local, field, pattern.ends_at_24, token)
                for token, field in zip(tokens, pattern.fields, strict=True)
            ]
            return ("".join(words) + zone).split("\0")
        if self.cells.shape[1] > 1:
            raise ValueError(f"cannot add the time {time}: the table's others show no pattern")
        return [time.isoformat()]

    def _split(self, line: int) -> tuple[list[str], str]:
        text = "\0".join(self.cells[line])
        zone = match[2] if (match := _ZONE_AT_END.search(text)) else ""
        return _TOKEN.findall(text.removesuffix(zone)), zone

    def _local(self, time: pd.Timestamp, zone: str) -> pd.Timestamp:
        if time.tz is None or not zone:
            return time.tz_localize(None)
        return time.tz_convert(None) + pd.Timedelta(hours=offset_hours(zone.upper()))

    def _pattern(self, length: int) -> _Pattern | None:
        if length not in self.learned:
            self.learned[length] = self._learn(length)
        return self.learned[length]

    def _learn(self, length: int) -> _Pattern | None:
        """Learns the pattern of the lines with so many tokens, if each is a field or a constant."""
        spread = (np.arange(_SAMPLES) * _GOLDEN % 1 * len(self.cells)).astype(int)
        samples = []
        for line in sorted({*spread, *range(min(_SAMPLES, len(self.cells)))}):
            tokens, zone = self._split(line)
            if len(tokens) == length:
                samples.append((tokens, self._local(self.index[line], zone)))
        for ends_at_24 in (False, True):
            by_token = ([(tokens[i], time) for tokens, time in samples] for i in range(length))
            fields = [_field(pairs, ends_at_24) for pairs in by_token]
            if samples and "" not in fields:
                return _Pattern(ends_at_24, fields)
        return None


def _field(samples: Sequence[tuple[str, pd.Timestamp]], ends_at_24: bool) -> str | None:
    """The field that gives all these tokens; None for a constant; "" if there is neither."""
    if len({token for token, _ in samples}) == 1:
        return None
    fields = (prefix + field for field in _FIELDS for prefix in ("", "-"))
    return next(
        (f for f in fields if all(_spelt(t, f, ends_at_24, s) == s for s, t in samples)), ""
    )


def _spelt(time: pd.Timestamp, field: str, ends_at_24: bool, like: str) -> str:
    """A field that begins with "-" has no leading zeros."""
    form = field.lstrip("-")
    if ends_at_24 and time == time.normalize():
        time, form = time - pd.Timedelta(days=1), form.replace("%H", "24")
    text = str(time.quarter) if form == "quarter" else time.strftime(form)
    text = text.upper() if like.isupper() else text.lower() if like.islower() else text
    return text.lstrip("0") or "0" if field.startswith("-") else text
