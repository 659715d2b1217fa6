"""Hypothesis strategies for property tests of graph signal processing. Needs `hypothesis`.

Hypothesis supplies the argument `draw`, so leave it out: `graphs(8)`.
"""

import numpy as np

try:
    from hypothesis import strategies as st
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("gsp_jax.strategies needs: pip install hypothesis") from error

from gsp_jax.graphs.generators import grid_graph, ring_graph
from gsp_jax.numerics import checks
from gsp_jax.recovery.sampling import Sampling, SpectralSampling, VertexSampling
from gsp_jax.signals.kernels import BandlimitedKernel, HeatKernel, Kernel, MaternKernel

__all__ = ["graphs", "psds", "samplings"]

_generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@st.composite
def graphs(
    draw: st.DrawFn, size: int, *, repeated_eigenvalues: bool = False, connected: bool = False
) -> np.ndarray:
    """Draws dense adjacency matrices, with isolated vertices and several components among them.

    Args:
        size: The number of vertices, at least 3. It is fixed, so that a test compiles once.
        repeated_eigenvalues: Whether to draw only graphs whose Laplacian has some.
        connected: Whether to draw only graphs that are in one piece.

    Returns:
        A strategy for (size, size) arrays.

    Raises:
        ValueError: If `size` is below 3.

    Examples:
        >>> from hypothesis import given
        >>> from gsp_jax import strategies
        >>> @given(strategies.graphs(6))
        ... def test_constants_have_frequency_zero(A):
        ...     assert np.allclose(gsp.laplacian(A) @ np.ones(6), 0, atol=1e-5)
        >>> test_constants_have_frequency_zero()
    """
    size = checks.integer(size, "size", 3)
    kinds = ["ring", "complete", "empty"] + ["star", "twins"] * (size > 3)
    if (side := round(size**0.5)) ** 2 == size:
        kinds.append("grid")
    if connected:
        kinds = [kind for kind in kinds if kind not in ("empty", "twins")]
    kind = draw(
        st.sampled_from(kinds if repeated_eigenvalues else ["weighted", "weighted", *kinds])
    )
    rng = draw(_generators)

    def weighted(count: int) -> np.ndarray:
        edges = rng.random((count, count)) < draw(st.floats(0.1, 1.0))
        if connected:  # A random tree: each vertex is joined to an earlier one.
            edges[rng.integers(np.arange(1, count)), np.arange(1, count)] = True
        upper = np.triu(rng.uniform(0.1, 2.0, (count, count)) * edges, 1)
        return upper + upper.T

    A = np.zeros((size, size))
    if kind == "weighted":
        A = weighted(size)
    elif kind == "twins":
        A[: size // 2 * 2, : size // 2 * 2] = np.kron(np.eye(2), weighted(size // 2))
    elif kind == "ring":
        A = np.asarray(ring_graph(size), float)
    elif kind == "grid":
        A = np.asarray(grid_graph(side, side), float)
    elif kind == "complete":
        A = 1 - np.eye(size)
    elif kind == "star":
        A[0, 1:] = A[1:, 0] = 1
    order = rng.permutation(size)
    return A[np.ix_(order, order)]


def psds(size: int, *, singular: bool = False) -> st.SearchStrategy[Kernel]:
    """Draws PSDs, as functions of λ and as arrays of values.

    Args:
        size: The number of vertices.
        singular: Whether to include bandlimited ones, which are zero at some frequencies.

    Returns:
        A strategy for anything that `cov_x` takes as a PSD.

    Examples:
        >>> from hypothesis import given
        >>> from gsp_jax import strategies
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> @given(strategies.psds(8))
        ... def test_the_covariance_commutes_with_l(psd):
        ...     cov = gsp.covariance_matrix(L, psd)
        ...     assert np.allclose(cov @ L, L @ cov, atol=1e-3)
        >>> test_the_covariance_commutes_with_l()
    """
    scales = st.floats(0.1, 10.0)
    positive = (
        st.builds(HeatKernel, st.floats(0.0, 0.5), scales)
        | st.builds(MaternKernel, st.floats(0.1, 2.0), st.floats(0.5, 3.0), scales)
        | _generators.map(lambda rng: rng.uniform(0.1, 2.0, size))
    )
    return positive | st.builds(BandlimitedKernel, st.integers(1, size)) if singular else positive


@st.composite
def samplings(
    draw: st.DrawFn,
    size: int,
    count: int,
    *,
    domain: str | None = None,
    complex_valued: bool = False,
) -> Sampling:
    """Draws samplings of each kind, with and without a kernel.

    Args:
        size: The number of vertices.
        count: The number of samples.
        domain: "vertex", "spectral", "matrix", or None for any.
        complex_valued: Whether to draw only samplings with a complex kernel or matrix.

    Returns:
        A strategy for anything that `S` or `W` takes.

    Raises:
        ValueError: If `count` exceeds `size`, or the domain is unknown.

    Examples:
        >>> from hypothesis import given
        >>> from gsp_jax import strategies
        >>> L = gsp.laplacian(gsp.ring_graph(8))
        >>> @given(strategies.samplings(8, 3))
        ... def test_there_are_three_samples(S):
        ...     assert gsp.sample(L, S, np.ones(8)).shape == (3,)
        >>> test_there_are_three_samples()
    """
    count, domains = checks.integer(count, "count", 1, size), ("vertex", "spectral", "matrix")
    if domain not in (None, *domains):
        raise ValueError(f"domain must be one of {domains} or None, not {domain!r}")
    domain, rng = domain or draw(st.sampled_from(domains)), draw(_generators)

    def turned(values: np.ndarray) -> np.ndarray:
        return values * np.exp(2j * np.pi * rng.random(values.shape)) if complex_valued else values

    if domain == "matrix":
        return turned(rng.normal(size=(size, count)))
    kernel = turned(rng.uniform(0.5, 2.0, size)) if draw(st.booleans()) or complex_valued else None
    if domain == "vertex":
        return VertexSampling(rng.permutation(size)[:count], kernel)
    rotation = np.linalg.qr(turned(rng.normal(size=(count, count))))[0]
    return SpectralSampling(count, kernel, rotation if draw(st.booleans()) else None)
