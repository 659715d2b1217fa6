"""The valid range that CF's attributes declare, in the units of the readings.

CF states it in stored units, which packing scales and may reverse. Many files use real ones.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

Attributes = Mapping[Hashable, Any] | Mapping[str, Any]  # Each is text, a number or an array.

RANGES = ("valid_range", "valid_min", "valid_max")


class ValidRange(NamedTuple):
    low: float = -np.inf
    high: float = np.inf
    is_stored: bool = True  # Whether the attributes gave it in stored units.

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)

    def widened(self, values: np.ndarray) -> "ValidRange":
        """Widens the range until it holds all these values."""
        low = np.fmin.reduce(values, None, initial=self.low)
        return self._replace(low=low, high=np.fmax.reduce(values, None, initial=self.high))

    def declared(self, attributes: Attributes, dtype: np.dtype) -> dict[str, np.ndarray]:
        """Writes the range as attributes of the form that was given, for a variable of floats."""
        ends = np.array([self.low, self.high]).astype(dtype)
        if "valid_range" in attributes:
            return {"valid_range": ends}
        return {name: end for name, end in zip(RANGES[1:], ends, strict=True) if np.isfinite(end)}


def valid_range(attributes: Attributes, packing: Attributes, values: np.ndarray) -> ValidRange:
    """A range of the stored type is in stored units, unless it would then leave no reading.

    A range of another type is in whichever units leave more.

    Args:
        attributes: The variable's.
        packing: Its stored `dtype`, and any `scale_factor`, `add_offset` and `_Unsigned`.
        values: Its readings, unpacked, with NaN for gaps.
    """
    ends = [attributes.get("valid_min"), attributes.get("valid_max")]
    if np.size(attributes.get("valid_range", ())) == 2:
        ends = list(np.ravel(attributes["valid_range"]))
    given = [None if end is None or isinstance(end, str) else np.ravel(end)[0] for end in ends]
    if not (types := {end.dtype for end in given if end is not None}):
        return ValidRange()
    stored = np.dtype(packing.get("dtype", values.dtype))
    if stored.kind == "i" and str(packing.get("_Unsigned")).lower() == "true":
        given = [e if e is None or e >= 0 else e + 2.0 ** (8 * stored.itemsize) for e in given]
    sides = zip(given, (-np.inf, np.inf), strict=True)
    numbers = np.array([far if end is None else end for end, far in sides], values.dtype)
    scale, offset = (np.ravel(packing.get(*a))[0] for a in (("scale_factor", 1), ("add_offset", 0)))
    if scale == 1 and offset == 0:
        return ValidRange(*numbers)
    unpacked = np.sort(numbers * values.dtype.type(scale) + values.dtype.type(offset))
    in_stored, in_real = ValidRange(*unpacked), ValidRange(*numbers)._replace(is_stored=False)
    held = [np.count_nonzero(reading.holds(values)) for reading in (in_stored, in_real)]
    if types == {stored}:
        return in_real if held[1] and not held[0] else in_stored
    if held[0] == held[1]:
        return in_real if all(kind.kind == "f" for kind in types) else in_stored
    return in_real if held[1] > held[0] else in_stored
