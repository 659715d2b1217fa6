"""The checks on a (time, station) table with gaps."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import is_traced

if TYPE_CHECKING:
    import pandas as pd


def _from_pandas(frame: "pd.DataFrame") -> "np.ndarray | pd.DataFrame":
    """Nullable columns would otherwise come as objects."""
    types = np.ravel(frame.dtypes)
    if any(t.kind not in "biuf" for t in types):
        return frame
    single = all(t.kind == "f" and t.itemsize == 4 for t in types)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def checked_readings(readings: ArrayLike, name: str, size: int) -> Table:
    """The readings as floats of at least 32 bits, with NaN for gaps. NumPy's stay NumPy's."""
    if hasattr(readings, "iloc"):
        readings = _from_pandas(readings)
    on_device = isinstance(readings, jax.Array) or is_traced(readings)
    table = jnp.asarray(readings) if on_device else np.asarray(readings)
    if table.dtype.kind not in "biuf" and table.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, with NaN for gaps, not {table.dtype}")
    if table.ndim not in (1, 2) or table.shape[-1] != size or not table.size:
        raise ValueError(
            f"{name} must have shape (T, {size}), one column a station, not {table.shape}"
        )
    promote = jnp.promote_types if on_device else np.promote_types
    table = table.astype(promote(table.dtype, np.float32))
    if isinstance(readings, np.ma.MaskedArray):
        table = np.where(np.ma.getmaskarray(readings), np.nan, table)
    if not is_traced(table) and (infinite := np.isinf(np.atleast_2d(table))).any():
        row, column = np.argwhere(infinite)[0]
        raise ValueError(f"{name} is infinite at row {row}, column {column}: mark gaps with NaN")
    return table


def column_names(readings: object) -> list[str] | None:
    """Of a DataFrame, or a Series as one row. Columns that are only counted have none."""
    if hasattr(readings, "iloc"):
        columns = list(readings.axes[-1])  # type: ignore[attr-defined]
        is_counted = columns == list(range(len(columns)))
        return None if is_counted else list(map(str, columns))
    names = getattr(readings, "column_names", getattr(readings, "columns", None))
    return None if names is None else list(map(str, names))
