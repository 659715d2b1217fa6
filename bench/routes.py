"""The information route, the fast bases and the product route, each beside its peer.

python bench/routes.py [information] [growth] [fractional] [spectral] [product]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from timing import (
    ROOT,
    compile_ahead,
    header,
    in_process,
    in_turns,
    once,
    process_megabytes,
    relative_error,
    row,
    steady,
)

import gsp_jax as gsp

PSD, TOLERANCE = gsp.MaternKernel(16.0, 2.0), 1e-3


def matern_problem(
    A: scipy.sparse.sparray,
) -> tuple[gsp.SparseLaplacian, np.ndarray, float, np.ndarray, float]:
    """A quarter of the vertices at 20 dB; and the seconds that `laplacian` took."""
    rng, size = np.random.default_rng(0), A.shape[0]
    L, seconds = once(lambda: gsp.laplacian(A))
    x, vertices = (
        np.asarray(gsp.draw_signals(jax.random.key(0), L, PSD)),
        rng.permutation(size)[: size // 4],
    )
    noise = float(x.var() / 100)
    y = x[vertices] + np.float32(noise**0.5) * rng.standard_normal(len(vertices), np.float32)
    return L, vertices, noise, y, seconds


def recover(L: gsp.SparseLaplacian, vertices: jax.Array, noise: float, y: jax.Array) -> jax.Array:
    return gsp.reconstruct(gsp.wiener_filter(L, PSD, noise, gsp.VertexSampling(vertices)), y)


def steps_of(L: gsp.SparseLaplacian, vertices: np.ndarray, noise: float, y: np.ndarray) -> int:
    wiener = gsp.wiener_filter(L, PSD, noise, gsp.VertexSampling(vertices))
    b = jnp.zeros((L.shape[0], 1)), -y[:, None]
    return int(jax.jit(lambda w, b: w.saddle.refined(*b, TOLERANCE, 2000).steps)(wiener, b))


def fractional() -> None:
    """Matérn priors whose precision is no polynomial, by both routes, on a 256 × 256 grid."""
    header("Matérn", "information, s", "compiling, s", "sparse, s", "compiling, s")
    L, vertices, _, _, _ = matern_problem(gsp.grid_graph(256, 256, sparse=True))
    for psd in (gsp.MaternKernel(16.0, 1.5), gsp.MaternKernel(8.0, 2.5)):
        x = gsp.draw_signals(jax.random.key(0), L, psd)
        y = x[vertices] + x.std() / 10 * jax.random.normal(jax.random.key(1), vertices.shape)
        problem, cells, signals = (psd, float(x.var() / 100), gsp.VertexSampling(vertices)), [], []
        for route in ("information", "sparse"):

            def solve(L: object, y: jax.Array, route: str = route, p: tuple = problem) -> jax.Array:
                return gsp.reconstruct(gsp.wiener_filter(L, *p, route=route), y)

            program, compiling = compile_ahead(solve, L, y)
            signal, seconds = steady(functools.partial(program, L, y))
            cells, signals = [*cells, seconds, compiling], [*signals, signal]
        assert relative_error(*signals) < TOLERANCE
        row(f"length {psd.length:g}, ν = {psd.nu}", *cells)


def information() -> None:
    """SciPy gets the matrix ready made, and `cg` the loosest stop that is within the tolerance."""
    header(
        "graph",
        "ours, s",
        "compiling, s",
        "steps",
        "error",
        "against `splu`",
        "against Jacobi `cg`",
        "its steps",
    )
    points = np.random.default_rng(0).random((60_000, 2))
    for name, A in (
        ("512 × 512 grid", gsp.grid_graph(512, 512, sparse=True)),
        ("60,000 neighbours", gsp.knn_graph(points, sparse=True)),
    ):
        L, vertices, noise, y, _ = matern_problem(A)
        trust, b = np.zeros((2, A.shape[0]))
        trust[vertices], b[vertices] = 1 / noise, y / noise
        root = scipy.sparse.eye_array(len(b)) + 64 * scipy.sparse.csgraph.laplacian(A.astype(float))
        J = scipy.sparse.csr_array(root @ root + scipy.sparse.diags_array(trust))
        exact = scipy.sparse.linalg.splu(J.tocsc()).solve(b)
        J, b = J.astype(np.float32), b.astype(np.float32)
        columns, jacobi = J.tocsc(), scipy.sparse.diags_array(1 / J.diagonal())

        def cg(
            rtol: float, steps: list, J: object = J, b: np.ndarray = b, M: object = jacobi
        ) -> np.ndarray:
            return scipy.sparse.linalg.cg(J, b, rtol=rtol, M=M, callback=steps.append)[0]

        rtol = next(
            r for r in 2.0 ** -np.arange(8, 30) if relative_error(cg(r, []), exact) < TOLERANCE
        )
        cg(rtol, their_steps := [])
        arguments = L, jnp.asarray(vertices), noise, jnp.asarray(y)
        program, compiling = compile_ahead(recover, *arguments)
        error = relative_error(program(*arguments), exact)
        assert error < TOLERANCE
        _, direct = once(lambda A=columns, b=b: scipy.sparse.linalg.splu(A).solve(b))
        ours, theirs = in_turns(
            lambda p=program, a=arguments: p(*a), lambda r=rtol, f=cg: f(r, []), rounds=3
        )
        steps = steps_of(L, vertices, noise, y)
        row(
            name,
            ours,
            compiling,
            steps,
            error,
            f"{direct / ours:.0f}×",
            f"{theirs / ours:.1f}×",
            len(their_steps),
        )


def growth() -> None:
    header(
        "vertices",
        "`laplacian`, s",
        "compiling, s",
        "steps",
        "solve, s",
        "µs per vertex",
        "peak, GB",
    )
    for side in (256, 512, 1024, 2048):
        L, vertices, noise, y, building = matern_problem(gsp.grid_graph(side, side, sparse=True))
        arguments = L, jnp.asarray(vertices), noise, jnp.asarray(y)
        program, compiling = compile_ahead(recover, *arguments)
        x, seconds = min(
            (once(lambda p=program, a=arguments: p(*a)) for _ in range(2)), key=lambda run: run[1]
        )
        assert np.isfinite(x).all()
        steps = steps_of(L, vertices, noise, y)
        row(
            f"{side**2:,}",
            building,
            compiling,
            steps,
            seconds,
            1e6 * seconds / side**2,
            process_megabytes() / 1e3,
        )


def spectral() -> None:
    """16 signals on a 1024 × 1024 grid, sampled to a quarter and recovered."""
    side, count, noise, kernel = 1024, 2**18, 1e-4, gsp.HeatKernel(0.1)
    basis = gsp.product_basis(gsp.path_basis(side), gsp.path_basis(side))
    x, S = gsp.draw_signals(jax.random.key(0), basis, PSD, 16), gsp.SpectralSampling(count, kernel)
    lam, order, rank, signals = (
        np.asarray(a) for a in (basis.eigenvalues, basis.order, basis.rank, x)
    )

    def ours(basis: object, x: jax.Array) -> jax.Array:
        return gsp.reconstruct(gsp.wiener_filter(basis, PSD, noise, S), gsp.sample(basis, S, x))

    def with_scipy(workers: int) -> np.ndarray:
        psd, s = ((1 + 64 * lam) ** -2).reshape(4, count), np.exp(-0.1 * lam).reshape(4, count)
        options = {"axes": (1, 2), "norm": "ortho", "workers": workers}
        spectra = scipy.fft.dctn(signals.reshape(16, side, side), **options).reshape(16, -1)
        y = (np.take(spectra, order, 1).reshape(16, 4, count) * s).sum(1)
        spectra = (y[:, None] * (psd * s / ((psd * s**2).sum(0) + noise))).reshape(16, -1)
        return scipy.fft.idctn(
            np.take(spectra, rank, 1).reshape(16, side, side), **options
        ).reshape(16, -1)

    program, compiling = compile_ahead(ours, basis, x)
    assert relative_error(program(basis, x), with_scipy(1)) < 1e-5
    own, single, double = in_turns(
        lambda: program(basis, x), lambda: with_scipy(1), lambda: with_scipy(2)
    )
    header("ours, s", "compiling, s", "times SciPy's time", "with `workers=2`")
    row(own, compiling, f"{own / single:.2f}", f"{own / double:.2f}")


def stations_by_times(graph: str, length: float, nu: float) -> None:
    """Prints the seconds, those of compiling, and the error. `graph` is "basis" or "sparse"."""
    rng, shape, size = np.random.default_rng(0), (300, 256), 76_800
    A, path = gsp.knn_graph(rng.random((300, 2)), sparse=True), gsp.grid_graph(1, 256, sparse=True)
    psd, vertices = gsp.MaternKernel(length, nu), rng.permutation(size)[: size // 4]
    lam, U = np.linalg.eigh(scipy.sparse.csgraph.laplacian(A.astype(float)).toarray())
    summed = lam[:, None] + 2 - 2 * np.cos(np.pi * np.arange(256) / 256)
    f = (1 + length**2 / (2 * nu) * summed) ** -nu
    noise = float(f.mean() / 100)

    def filtered(f: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (U @ scipy.fft.idct(f * scipy.fft.dct(U.T @ x.reshape(shape)))).ravel()

    def best(c: np.ndarray) -> np.ndarray:
        return filtered(f, np.bincount(vertices, c, size))

    y = filtered(f**0.5, rng.normal(size=size))[vertices] + rng.normal(0, noise**0.5, len(vertices))
    C = scipy.sparse.linalg.LinearOperator(
        (len(y),) * 2, lambda c: best(c)[vertices] + noise * c, dtype=float
    )
    exact, y = best(scipy.sparse.linalg.cg(C, y, rtol=1e-10)[0]), np.float32(y)
    if graph == "basis":
        L = gsp.product_basis(gsp.laplacian(A), gsp.path_basis(256))
    else:
        L = gsp.laplacian(scipy.sparse.kronsum(path, A))
    for tolerance in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4):

        def run(L: object, y: jax.Array, tolerance: float = tolerance) -> jax.Array:
            S = gsp.VertexSampling(vertices)
            options = {"tolerance": tolerance, "route": "product" if graph == "basis" else "sparse"}
            return gsp.reconstruct(gsp.wiener_filter(L, psd, noise, S, **options), y)

        program, compiling = compile_ahead(run, L, y)
        if (error := relative_error(program(L, y), exact)) < TOLERANCE:
            break
    print(steady(lambda: program(L, y))[1], compiling, error)


def product() -> None:
    """A quarter of 300 stations × 256 times, at 20 dB. Each side gets the loosest tolerance that
    is within 1e-3 of the exact answer.
    """
    header("Matérn", "ours, s", "compiling, s", "error", "Chebyshev's error", "against Chebyshev")
    for length, nu in ((4.0, 1.5), (8.0, 1.5), (6.0, 2.5)):
        runs = []
        for graph in ("basis", "sparse"):
            code = f"import sys; sys.path.append({str(ROOT / 'bench')!r}); import routes; "
            code += f"routes.stations_by_times({graph!r}, {length}, {nu})"
            runs.append(list(map(float, in_process(code)[0].split())))
        ours, theirs = runs
        row(f"length {length:g}, ν = {nu}", *ours, theirs[2], f"{theirs[0] / ours[0]:.1f}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="+", choices=["information", "growth", "fractional", "spectral", "product"]
    )
    options = parser.parse_args()
    parts = {
        "information": information,
        "growth": growth,
        "fractional": fractional,
        "spectral": spectral,
        "product": product,
    }
    for part in options.parts:
        parts[part]()
