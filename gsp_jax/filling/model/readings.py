"""The checks on a (time, station) table with gaps."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.numerics.arrays import Table, namespace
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


def _as_floats(given: ArrayLike, name: str) -> Table:
    """Converts to floats of at least 32 bits, with NaN for gaps. A NumPy array stays one."""
    if hasattr(given, "iloc"):
        given = _from_pandas(given)
    on_device = isinstance(given, jax.Array) or is_traced(given)
    table = jnp.asarray(given) if on_device else np.asarray(given)
    if table.dtype.kind not in "biuf" and table.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, with NaN for gaps, not {table.dtype}")
    promote = jnp.promote_types if on_device else np.promote_types
    table = table.astype(promote(table.dtype, np.float32))
    if isinstance(given, np.ma.MaskedArray):
        table = np.where(np.ma.getmaskarray(given), np.nan, table)
    if not is_traced(table) and (infinite := np.isinf(np.atleast_2d(table))).any():
        row, column = np.argwhere(infinite)[0][:2]
        raise ValueError(f"{name} is infinite at row {row}, column {column}: mark gaps with NaN")
    return table


def checked_readings(
    readings: ArrayLike, name: str, size: int | None, variables: int | None = 1
) -> Table:
    """(N,), (T, N) or (T, N, V). A count that is None may be any."""
    table = _as_floats(readings, name)
    found = table.shape[1:] if table.ndim == 3 else (*table.shape[-1:], 1)
    fits = all(wanted in (None, n) for wanted, n in zip((size, variables), found, strict=False))
    if table.ndim not in (1, 2, 3) or not fits or not table.size:
        shape = f"(T, {size or 'N'}" + (")" if variables in (None, 1) else f", {variables})")
        raise ValueError(f"{name} must have shape {shape}, one column a station, not {table.shape}")
    return table


def checked_covariates(covariates: ArrayLike | None, table: Table, count: int | None) -> Table:
    """Broadcasts the covariates to (T, N, C), for a table that is (T, N, V).

    With a `count` of None, any number of them is accepted.
    """
    length, size, _ = table.shape
    if covariates is None:
        if count:
            raise ValueError(
                f"the model was fitted with covariates, {count} of them: pass them too"
            )
        return table[..., :0]
    if count == 0:
        raise ValueError("the model was fitted without covariates, and cannot use any")
    given = whole = _as_floats(covariates, "covariates")
    if given.ndim == 1:
        whole = given[None, :, None] if length == 1 else given[:, None, None]
    elif given.ndim == 2 and length == 1 and len(given) == size:
        whole = given[None]
    elif given.ndim == 2:
        is_one = given.shape[1] == size and count in (None, 1)
        whole = given[:, :, None] if is_one else given[:, None]
    fits = whole.ndim == 3 and len(whole) in (1, length) and whole.shape[1] in (1, size)
    if not fits or count not in (None, whole.shape[-1]):
        raise ValueError(
            f"covariates must have shape ({length}, {size}, {count or 'C'}), or 1 in place of a "
            f"length along which they do not vary; not {given.shape}"
        )
    return namespace(whole).broadcast_to(whole, (length, size, whole.shape[-1]))


def column_names(readings: object) -> list[str] | None:
    """Returns the names of a DataFrame's columns or a Series' entries; None for 0, 1, 2, …."""
    if hasattr(readings, "iloc"):
        columns = list(readings.axes[-1])  # type: ignore[attr-defined]
        is_counted = columns == list(range(len(columns)))
        return None if is_counted else list(map(str, columns))
    names = getattr(readings, "column_names", getattr(readings, "columns", None))
    return None if names is None else list(map(str, names))
