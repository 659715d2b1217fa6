"""The Cholesky route beside CHOLMOD, its growth with the graph, and how far float32 holds.

python bench/cholesky.py [speed] [growth] [float32]

It needs pymetis, and sparsax for CHOLMOD. The prior is Matérn's with ν = 2, and a tenth of the
vertices are sampled.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import sparsax
from scipy.spatial import Delaunay
from timing import (
    ROOT,
    header,
    in_process,
    once,
    process_megabytes,
    relative_error,
    row,
)

import gsp_jax as gsp
from gsp_jax.graphs.assembly import plan_for

LENGTH, SCALE, NOISE = 10.0, 100.0, 0.1


def grid(side: int) -> scipy.sparse.csr_array:
    return gsp.grid_graph(side, side, sparse=True).astype(float)


def mesh(size: int) -> scipy.sparse.csr_array:
    corners = Delaunay(np.random.default_rng(0).random((size, 2))).simplices
    ends = corners.ravel(), np.roll(corners, 1, 1).ravel()
    sides = scipy.sparse.csr_array((np.ones(corners.size), ends), (size, size))
    return (sides + sides.T > 0).astype(float)


class Problem(NamedTuple):
    L: gsp.SparseLaplacian
    S: gsp.VertexSampling
    y: np.ndarray

    @classmethod
    def on(cls, A: scipy.sparse.csr_array) -> "Problem":
        rng, size = np.random.default_rng(0), A.shape[0]
        S = gsp.VertexSampling(rng.permutation(size)[: size // 10])
        return cls(gsp.laplacian(A), S, rng.normal(size=size // 10))

    def wiener(self, numbers: jax.Array) -> gsp.Recovery:
        length, scale, noise = numbers
        return gsp.wiener_filter(self.L, gsp.MaternKernel(length, 2, scale), noise, self.S)


def likelihood(numbers: jax.Array, p: Problem) -> jax.Array:
    return gsp.log_likelihood(p.wiener(numbers), p.y)


def variances(numbers: jax.Array, p: Problem) -> jax.Array:
    return gsp.error_variance(p.wiener(numbers))


class Cholmod:
    """It is given the matrices ready made, and keeps its orderings from one call to the next."""

    def __init__(self, A: scipy.sparse.csr_array, p: Problem) -> None:
        self.size, self.p = A.shape[0], p
        root = scipy.sparse.eye_array(self.size) + LENGTH**2 / 4 * scipy.sparse.csgraph.laplacian(A)
        self.root, upper = (scipy.sparse.triu(a).tocoo() for a in (root, root @ root))
        self.places, self.entries = np.int32(upper.coords), upper.data
        self.is_sampled = (upper.row == upper.col) & np.isin(upper.row, p.S.vertices)

    def likelihood(self, scale: float, by_root: bool = False) -> float:
        """With `by_root`, Q's determinant is that of its sparser square root, as ours is."""
        y, Q = self.p.y, self.entries / scale
        if by_root:
            root = *np.int32(self.root.coords), self.root.data / scale**0.5
            of_prior = 2 * float(sparsax.logdet(*root, n=self.size))
        else:
            of_prior = float(sparsax.logdet(*self.places, Q, n=self.size))
        J, b = Q + self.is_sampled / NOISE, np.bincount(self.p.S.vertices, y / NOISE, self.size)
        of_posterior = float(sparsax.logdet(*self.places, J, n=self.size))
        energy = y @ y / NOISE - b @ sparsax.solve(*self.places, J, b)  # It reuses J's factor.
        return -(of_posterior - of_prior + len(y) * np.log(2 * np.pi * NOISE) + energy) / 2

    def variances(self, scale: float) -> np.ndarray:
        J = self.entries / scale + self.is_sampled / NOISE
        inverse = np.asarray(sparsax.selinv(*self.places, J, n=self.size))
        rows, columns = self.places
        return np.bincount(rows, inverse * (rows == columns))


def compiled(function: Callable, p: Problem) -> tuple[Callable[[float], jax.Array], str]:
    """As a function of the scale; and the seconds of tracing and of compiling."""
    jax.clear_caches()  # An earlier row may have traced the same functions.
    lowered, tracing = once(lambda: jax.jit(function).lower(np.array([LENGTH, SCALE, NOISE]), p))
    program, compiling = once(lowered.compile)
    seconds = f"{tracing:.1f} + {compiling:.1f}"
    return lambda scale: program(np.array([LENGTH, scale, NOISE]), p), seconds


def in_turns(turns: int, *functions: Callable[[float], object]) -> list[float]:
    """The median seconds of each. Every call has a new scale, or the peer would keep its factor."""
    seconds = []
    for turn in range(turns):
        scales = SCALE + turn + 1e-10 * np.arange(len(functions))
        runs = [once(functools.partial(*call)) for call in zip(functions, scales, strict=True)]
        assert all(relative_error(result, runs[0][0]) < 1e-9 for result, _ in runs)
        seconds.append([taken for _, taken in runs])
    return np.median(seconds, 0).tolist()


def planning(p: Problem) -> float:
    return once(lambda: [plan_for(p.L, degree, None, "") for degree in (2, 1)])[1]


def speed() -> None:
    header(
        "graph", "work", "ours, s", "tracing + compiling, s", "CHOLMOD, s", "ours over CHOLMOD's"
    )
    for name, A in (("mesh of 65,536", mesh(65_536)), ("512 × 512 grid", grid(512))):
        p = Problem.on(A)
        row(name, "the plans, once", planning(p), "", "", "")
        peer = Cholmod(A, p)
        by_root = functools.partial(peer.likelihood, by_root=True)
        slope = (by_root(SCALE + 0.01) - by_root(SCALE - 0.01)) / 0.02

        ours, compiling = compiled(likelihood, p)
        own, plain, sparser = in_turns(3, ours, peer.likelihood, by_root)
        row("", "likelihood", own, compiling, plain, own / plain)
        row("", "the same, CHOLMOD using Q's root too", "", "", sparser, own / sparser)
        ours, compiling = compiled(jax.grad(likelihood), p)
        assert relative_error(ours(SCALE)[1], slope) < 1e-5
        row("", "gradient", *in_turns(1, ours), compiling, "", "")
        ours, compiling = compiled(variances, p)
        own, theirs = in_turns(1, ours, peer.variances)
        row("", "all variances", own, compiling, theirs, own / theirs)


def one_size(side: int) -> None:
    """Plain calls, each the first of its kind, and so with its compiling."""
    jax.config.update("jax_enable_x64", True)
    p, numbers = Problem.on(grid(side)), jnp.array([LENGTH, SCALE, NOISE])
    cells: list[object] = [planning(p)]
    for function in (likelihood, variances, jax.grad(likelihood)):
        result, seconds = once(functools.partial(function, numbers, p))
        assert np.isfinite(result).all()
        cells.append(f"{seconds:.0f} s, {process_megabytes() / 1e3:.1f} GB")
    row(f"{side**2:,}", *cells)


def growth() -> None:
    """Each size has a process of its own, for its peak of memory."""
    header("grid's vertices", "plans, s", "likelihood", "then variances", "then the gradient")
    for side in (100, 316, 1000):
        code = f"import sys; sys.path.append({str(ROOT / 'bench')!r}); import cholesky; "
        print(in_process(code + f"cholesky.one_size({side})")[0], end="", flush=True)


def float32() -> None:
    """Against float64, on a 128 × 128 grid. The signal's variance is about 1."""
    header("length, in edges", "noise", "log-likelihood, error", "variances, worst error")
    A, results = grid(128), []
    cases = list(itertools.product((3.0, 10.0, 20.0, 50.0), (0.1, 1e-4)))
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            p, both = Problem.on(A), jax.jit(lambda *a: (likelihood(*a), variances(*a)))
            for length, noise in cases:
                psd = gsp.MaternKernel(length, 2, 3 * length**2)
                if is_double:
                    x = gsp.draw_signals(jax.random.key(0), p.L, psd)[p.S.vertices]
                    results.append([np.float32(x + noise**0.5 * p.y)])
                own = results[cases.index((length, noise))]
                numbers = jnp.array([length, psd.scale, noise])
                own.append(jax.device_get(both(numbers, p._replace(y=own[0]))))
    for (length, noise), (_, want, got) in zip(cases, results, strict=True):
        errors = abs(got[0] - want[0]), abs(got[1] / want[1] - 1).max()
        row(length, noise, *("refused" if np.isnan(e) else float(e) for e in errors))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (speed, growth, float32)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    for part in parser.parse_args().parts:
        parts[part]()
