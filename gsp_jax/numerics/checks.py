"""Checks on arguments: an error where a value is concrete, NaN where it is traced.

Concrete values are read with NumPy, so a constant captured by a jitted function is checked too.
A NumPy array stays on the host, though it is typed as the JAX array that it stands in for.
"""

import operator
from typing import SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.devices import where_supported
from gsp_jax.numerics.linalg import probe
from gsp_jax.numerics.tracing import is_traced, nan_unless, own_settings

ASYMMETRY = 1e-4
"""The relative difference between A and A* that passes for rounding."""

_LARGEST_FACTORISED = 1024  # Beyond this, the check would cost as much as the work.


def host(x: object) -> Array:
    """`x` as a NumPy array if it is concrete, else the tracer itself."""
    return cast(Array, x if is_traced(x) else np.asarray(x))


def screen(x: Table, ok: ArrayLike, message: str) -> Array:
    """Returns `x` if all of `ok` holds. If not, raises, or under a trace returns NaN."""
    if is_traced(ok):
        return nan_unless(jnp.all(ok), cast(Array, x))
    if not np.all(ok):
        raise ValueError(message)
    return cast(Array, x)


def as_array(x: object) -> Array:
    """`x` as one array: JAX's if it is one or holds a tracer, else NumPy's."""
    return jnp.asarray(x) if isinstance(x, jax.Array) or is_traced(x) else host(x)


def numbers(given: object, name: str, *, real: bool = False) -> Array:
    """An array of float32 or wider, left on the device or host where it is."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.ma.filled(given * 1.0, np.nan)
    refusal = TypeError(f"{name} must be an array of numbers, not this {type(given).__name__}")
    try:
        x = as_array(given)
    except (TypeError, ValueError) as error:
        raise refusal from error
    if not isinstance(given, jax.Array) and x.dtype.kind not in "biufc":
        raise refusal
    if real and jnp.iscomplexobj(x):
        raise TypeError(f"{name} must be real, not {x.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(x.dtype, jnp.float32))
    return where_supported(x if x.dtype == dtype else x.astype(dtype))


def finite(x: Array, name: str, mend: str = "remove or replace them") -> Array:
    """Refuses NaN and infinity. Under a trace they spread by themselves."""
    if is_traced(x):
        return x
    return screen(x, np.isfinite(host(x)), f"{name} holds NaN or infinite values: {mend}")


def nonnegative(given: object, name: str, what: str) -> Array:
    """Refuses values that are negative or not finite."""
    x = finite(numbers(given, name, real=True), name)
    ok = (host(x) >= 0) & (host(x) < np.inf)
    return screen(x, ok, f"{name} holds a negative value: {what} must be at least 0")


def probabilities(given: object, name: str) -> Array:
    """The levels of quantiles. At 0 and 1 those would be infinite."""
    q = numbers(given, name, real=True)
    inside = (host(q) > 0) & (host(q) < 1)
    return screen(q, inside, f"{name} must lie strictly between 0 and 1: 0.975, not 97.5")


def signals(given: object, name: str, length: int) -> Array:
    """Finite signals with `length` entries on the last axis."""
    x = numbers(given, name)
    if x.shape[-1:] != (length,):
        raise ValueError(f"{name} must have length {length} on its last axis, not shape {x.shape}")
    return finite(x, name, "for readings with gaps, use gsp.fill")


def matrix(given: object, name: str, rows: int, columns: int | None = None) -> Array:
    """A finite matrix of the given shape, of any width if `columns` is None."""
    x = numbers(given, name)
    if x.ndim != 2 or x.size == 0 or x.shape != (rows, columns or x.shape[1]):
        raise ValueError(f"{name} must have shape ({rows}, {columns or 'K'}), not {x.shape}")
    return finite(x, name)


def hermitian(x: Array, name: str, mend: str) -> Array:
    """Refuses a matrix that is not square, finite and equal to its adjoint."""
    if x.ndim != 2 or x.shape[0] != x.shape[1] or x.size == 0:
        raise ValueError(f"{name} must be a non-empty square matrix, not of shape {x.shape}")
    # Av against (v*A)* for one vector: two passes over A, and no transposed copy.
    a, v = host(finite(x, name)), probe(len(x))
    forward, backward = own_settings(lambda: (a @ v, (v @ a).conj()))()
    slack = ASYMMETRY * abs(forward).max() + ASYMMETRY * abs(a.diagonal()).max()
    return screen(x, abs(forward - backward) <= slack, f"{name} is not symmetric: {mend}")


def covariance(given: object, name: str, size: int) -> Array:
    """A covariance matrix.

    A concrete matrix of moderate size is factorised to see that it is semidefinite. In any other,
    a negative direction turns the result to NaN when the samples meet it.
    """
    x = hermitian(matrix(given, name, size, size), name, "a covariance equals its adjoint")
    variances = host(x).diagonal().real
    slack = jnp.finfo(x.dtype).eps ** 0.5 * abs(variances).max()
    x = screen(x, variances >= -slack, f"{name} has a negative variance on its diagonal")
    if not is_traced(x) and size <= _LARGEST_FACTORISED and slack > 0:
        try:
            np.linalg.cholesky(host(x) + 4 * slack * np.eye(size))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{name} is not positive semidefinite: clip its negative eigenvalues to 0"
            ) from None
    return x


def indices(given: object, name: str, size: int, mask: Array | None = None) -> Array:
    """A vector of integers in [0, size). Traced ones must be read through `take`.

    Where `mask` is False, any integer is taken for 0.
    """
    x = as_array(host(sorted(given) if isinstance(given, set) else given))
    if x.size and x.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, not {x.dtype}; for a mask use np.flatnonzero")
    if x.ndim != 1:
        raise ValueError(f"{name} must be a vector, not of shape {x.shape}; batch with jax.vmap")
    if mask is not None:
        if mask.shape != x.shape:
            raise ValueError(f"{name} has shape {x.shape}, and so must its mask, not {mask.shape}")
        x = masked(x, mask)
    if not is_traced(x) and (outside := x[(x < 0) | (x >= size)]).size:
        raise ValueError(f"{name} holds {outside[0]}, out of range for {size} vertices")
    return x.astype(np.int32)


def booleans(x: object, name: str) -> Array:
    """`x` as an array of booleans. Numbers are refused: they could be weights or indices."""
    mask = host(x)
    if mask.dtype != bool:
        raise TypeError(f"{name} must be booleans, not {mask.dtype}")
    return mask


def masked(x: Array, mask: Table | None) -> Array:
    """`x`, with 0 in place of whatever it holds where `mask` is False. Concrete stays concrete."""
    if mask is None:
        return x
    return (jnp if is_traced((x, mask)) else np).where(mask, x, 0)


def take(x: Array, index: Array, axis: int = 0) -> Array:
    """`x` at `index` along `axis`, with NaN where JAX would clamp or wrap the index."""
    if not is_traced(index):  # `indices` has checked it.
        return jnp.take(x, index, axis, mode="clip")
    return _take_if_inside(x, index, axis % x.ndim)


@compiled("axis")
def _take_if_inside(x: Array, index: Array, axis: int) -> Array:
    inside = ((index >= 0) & (index < x.shape[axis])).reshape(-1, *[1] * (x.ndim - axis - 1))
    return nan_unless(inside, jnp.take(x, index, axis, mode="clip"))


def integer(x: SupportsIndex, name: str, least: int = 1, most: int | None = None) -> int:
    """`x` as a Python integer within the bounds."""
    try:
        value = operator.index(x)
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, not {x!r}") from None
    if value < least or (most is not None and value > most):
        bounds = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {bounds}, not {value}")
    return value


def fraction(x: float, name: str) -> float:
    """`x` as a Python float strictly between 0 and 1."""
    if is_traced(x) or not 0 < x < 1:
        raise ValueError(f"{name} must be a concrete number between 0 and 1, not {x!r}")
    return float(x)
