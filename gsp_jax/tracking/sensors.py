"""A sampling that may change with time, as a table of rows and each time's choice of them."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from gsp_jax.graphs.basis import Basis
from gsp_jax.graphs.laplacian import Sparse
from gsp_jax.numerics import checks
from gsp_jax.numerics.arrays import namespace
from gsp_jax.recovery.operators import Selection
from gsp_jax.recovery.sampling import Sampling, SpectralSampling, VertexSampling, is_list, resolve


class Sensors(NamedTuple):
    rows: Inexact[Array, "R N"]  # Of S*.
    chosen: Int[Array, "T K"]
    present: Bool[Array, "T K"]


def sensors_of(S: Sampling, basis: Basis | None, size: int, times: int) -> Sensors:
    """The vertices and the mask of a `VertexSampling` may be (T, K), and a matrix (T, N, K)."""
    if is_list(S):
        rows, chosen, masks = zip(*(sensors_of(p, basis, size, times) for p in S), strict=True)
        starts = itertools.accumulate(map(len, rows), initial=0)
        moved = [
            jnp.where((own >= 0) & (own < len(part)), start + own, -1)
            for own, part, start in zip(chosen, rows, starts, strict=False)
        ]
        return Sensors(jnp.vstack(rows), jnp.hstack(moved), jnp.hstack(masks))
    if isinstance(S, VertexSampling):
        vertices = _at_each_time(S.vertices, times, "S.vertices")
        mask = np.ones(vertices.shape, bool) if S.mask is None else S.mask
        present = _at_each_time(mask, times, "S.mask")
        every = resolve(
            VertexSampling(vertices.ravel(), S.kernel, present.ravel()), basis, size, "S"
        )
        assert isinstance(every, Selection)
        table = every.at(jnp.arange(size)).rows(basis)
        return Sensors(table, every.vertices.reshape(vertices.shape), present)
    if isinstance(S, SpectralSampling | Sparse) or checks.numbers(S, "S").ndim != 3:
        table = resolve(S, basis, size, "S").rows(basis)
        order = _at_each_time(np.arange(len(table)), times, "S")
    else:
        if (matrices := checks.numbers(S, "S")).shape[:2] != (times, size):
            raise ValueError(f"S must have shape ({times}, {size}, K), not {matrices.shape}")
        table = checks.finite(matrices, "S").conj().swapaxes(1, 2).reshape(-1, size)
        order = checks.host(np.arange(len(table)).reshape(times, -1))
    return Sensors(table, order, checks.host(np.ones(order.shape, bool)))


def _at_each_time(given: object, times: int, name: str) -> Array:
    array = checks.host(given)
    if not array.ndim or array.shape[:-1] not in ((), (times,)):
        raise ValueError(f"{name} must have shape (K,) or ({times}, K), not {array.shape}")
    return namespace(array).broadcast_to(array, (times, array.shape[-1]))
