"""The dense routes against the paper's formulas in NumPy, with the basis given to both."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import compile_ahead, header, in_turns, numpy_megabytes, relative_error, row

import gsp_jax as gsp
from gsp_jax.numerics.threads import serial_lapack

NOISE = 0.3
rng = np.random.default_rng(0)


def setting(size: int) -> tuple[Any, ...]:
    basis = gsp.fourier_basis(gsp.laplacian(gsp.sensor_graph(jax.random.key(0), size)))
    kernels = (gsp.BandpassKernel(), gsp.FullbandKernel(), gsp.CosineKernel())
    return (
        gsp.FourierBasis(basis.eigenvalues, basis.eigenvectors),
        np.array(basis.eigenvectors),
        *(np.array(k(basis.eigenvalues)) for k in kernels),
    )


def theorem(cross: np.ndarray, S: np.ndarray, W: np.ndarray | None, y: np.ndarray) -> np.ndarray:
    """Theorem 1 or 2, given ΓS, with solves in place of inverses."""
    gram = S.T @ cross + NOISE * np.eye(S.shape[1])
    if W is None:
        return (cross @ np.linalg.solve(gram, y.T)).T
    H = np.linalg.solve(W.T @ W, np.linalg.solve(gram, cross.T @ W).T)
    return y @ H.T @ W.T


def recover(basis: Any, cov: Any, S: Any, W: Any, y: Any) -> Any:
    return gsp.reconstruct(gsp.wiener_filter(basis, cov, NOISE, S, W), y)


def run(program: Callable[..., Any], args: Any, serial: bool) -> Any:
    with serial_lapack() if serial else contextlib.nullcontext():
        return jax.block_until_ready(program(*args))


def compare(
    name: str, peer: Callable[[], Any], ours: Callable[..., Any], *args: Any, serial: bool = False
) -> None:
    want = peer()
    for dtype, tolerance in ((np.float64, 1e-9), (np.float32, 1e-3)):
        cast = jax.tree.map(lambda a, t=dtype: a.astype(t) if a.dtype.kind == "f" else a, args)
        cast = jax.device_put(cast)
        program, compile_time = compile_ahead(ours, *cast)
        assert relative_error(program(*cast), want) < tolerance
        time, peer_time = in_turns(functools.partial(run, program, cast, serial), peer)
        usage = program.memory_analysis()
        megabytes = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / 1e6
        row(
            name,
            dtype.__name__,
            f"{peer_time / time:.3g}×",
            1e3 * time,
            1e3 * peer_time,
            compile_time,
            f"{megabytes:.0f} / {numpy_megabytes(peer):.0f}",
        )


def one_product(basis: Any, *problem: Any) -> None:
    """The spectral route beside what it cannot avoid: U times a spectrum for each signal."""
    args, U = jax.device_put((basis, *problem)), np.array(basis.eigenvectors)
    spectra = rng.normal(size=(len(U), len(problem[-1])))
    program, compile_time = compile_ahead(recover, *args)
    time, product = in_turns(lambda: program(*args), lambda: U @ spectra)
    speed_up = f"{product / time:.3g}×"
    row(
        "the same, against one product with U",
        "float64",
        speed_up,
        1e3 * time,
        1e3 * product,
        compile_time,
        "",
    )


def large() -> None:
    (basis, U, psd, s, w), size, count = setting(2048), 2048, 512
    y, D = rng.normal(size=(20, count)), np.tile(np.eye(count), size // count)

    def spectral() -> np.ndarray:
        cov, S = (U * psd) @ U.T, U @ (D * s).T
        return theorem(cov @ S, S, U @ (D * w).T, y)

    compare(
        "spectral, W given",
        spectral,
        recover,
        *(basis, psd, gsp.SpectralSampling(count, s), gsp.SpectralSampling(count, w), y),
    )
    one_product(basis, psd, gsp.SpectralSampling(count, s), gsp.SpectralSampling(count, w), y)
    cov, (S, W) = (U * psd) @ U.T, rng.normal(size=(2, size, count))
    compare(
        "dense S and W, Γx a PSD",
        lambda: theorem((U * psd) @ (U.T @ S), S, W, y),
        recover,
        basis,
        psd,
        S,
        W,
        y,
    )
    compare(
        "dense S and W, Γx a matrix",
        lambda: theorem(cov @ S, S, W, y),
        recover,
        basis,
        cov,
        S,
        W,
        y,
    )
    compare(
        "the same, our LAPACK on one thread",
        lambda: theorem(cov @ S, S, W, y),
        recover,
        basis,
        cov,
        S,
        W,
        y,
        serial=True,
    )


def many_sets() -> None:
    basis, U, psd, s, _ = setting(256)
    sets, y = (
        np.stack([rng.permutation(256)[:64] for _ in range(1000)]),
        rng.normal(size=(1000, 64)),
    )

    def transcribed() -> np.ndarray:
        cov, G = (U * psd) @ U.T, (U * s) @ U.T
        pairs = zip((G[:, M] for M in sets), y, strict=True)
        return np.stack([theorem(cov @ S, S, None, b) for S, b in pairs])

    def gathering() -> np.ndarray:
        cross, gram = (U * psd * s) @ U.T, (U * psd * s**2) @ U.T + NOISE * np.eye(256)
        pairs = zip(sets, y, strict=True)
        return np.stack([np.linalg.solve(gram[M][:, M], b) @ cross[M] for M, b in pairs])

    def ours(basis: Any, psd: Any, s: Any, sets: Any, y: Any) -> Any:
        return jax.vmap(lambda M, b: recover(basis, psd, gsp.VertexSampling(M, s), None, b))(
            sets, y
        )

    compare("1,000 vertex sets", transcribed, ours, basis, psd, s, sets, y)
    compare("the same, NumPy gathering too", gathering, ours, basis, psd, s, sets, y)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header(
        "work",
        "type",
        "speed-up",
        "ours, ms",
        "NumPy float64, ms",
        "compile, s",
        "MB, ours / NumPy",
    )
    large()
    many_sets()
