"""The iterative routes against PyGSP's Chebyshev filter inside SciPy's `cg`, at equal accuracy.

Each case runs in a process of its own, so that peak memory is its own. The peer is given the
cheapest order and tolerance that match our error on a 10,000-vertex graph of the same kind, and
takes the signals one by one, which for it is about twice as fast as all at once.
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from timing import compile_ahead, header, once, process_megabytes, relative_error, row, steady

import gsp_jax as gsp

NOISE = 0.01
PSDS = {"heat": gsp.HeatKernel(5.0), "matern": gsp.MaternKernel(4.0, 1.5)}
CASES = [(10**4, 1), (3 * 10**4, 1), (10**5, 1), (10**5, 16), (3 * 10**5, 1), (10**6, 1)]


def problem(size: int, signals: int) -> tuple[Any, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    A = gsp.knn_graph(rng.random((size, 2)), 6, sparse=True)
    return A, rng.permutation(size)[: size // 4], rng.normal(size=(signals, size // 4))


def ours(size: int, signals: int, name: str, out: Path) -> dict[str, float]:
    A, vertices, noise = problem(size, signals)
    L, setup = once(lambda: gsp.laplacian(A))
    x = gsp.draw_signals(jax.random.key(0), L, PSDS[name], signals)
    S, y = gsp.VertexSampling(vertices), x[:, vertices] + NOISE**0.5 * noise

    def recover(L: Any, psd: Any, S: Any, y: Any) -> Any:
        return gsp.reconstruct(gsp.wiener_filter(L, psd, NOISE, S), y)

    program, compiling = compile_ahead(recover, L, PSDS[name], S, y)
    got, seconds = steady(lambda: program(L, PSDS[name], S, y), 0)
    megabytes = process_megabytes()
    exact = gsp.reconstruct(gsp.wiener_filter(L, PSDS[name], NOISE, S, tolerance=1e-7), y)
    np.savez(out, y=y, got=got, exact=exact)
    per_edge = 1e9 * seconds / (A.nnz / 2)
    return {
        "setup": setup,
        "compile": compiling,
        "seconds": seconds,
        "MB": megabytes,
        "ns": per_edge,
    }


class Peer:
    def __init__(self, size: int, name: str) -> None:
        import pygsp

        A, self.vertices, _ = problem(size, 1)
        self.graph = pygsp.graphs.Graph(A)
        self.graph.estimate_lmax()
        self.filter = pygsp.filters.Filter(self.graph, lambda lam: np.asarray(PSDS[name](lam)))

    def recover(self, y: np.ndarray, order: int, rtol: float) -> np.ndarray:
        import pygsp
        from scipy.sparse.linalg import LinearOperator, cg

        coefficients = pygsp.filters.compute_cheby_coeff(self.filter, m=order)

        def spread(c: np.ndarray) -> np.ndarray:
            x = np.zeros(self.graph.N)
            x[self.vertices] = c
            return pygsp.filters.cheby_op(self.graph, coefficients, x)

        shape = (len(self.vertices),) * 2
        system = LinearOperator(shape, lambda c: spread(c)[self.vertices] + NOISE * c, dtype=float)
        return np.stack([spread(cg(system, b, rtol=rtol, maxiter=200)[0]) for b in y])

    def cheapest(self, y: np.ndarray, exact: np.ndarray, error: float) -> tuple[int, float]:
        passing = []
        for order in range(10, 80, 2):
            for rtol in np.geomspace(1e-3, 1e-5, 9):
                got = self.recover(y, order, rtol)
                if relative_error(got, exact) <= error:
                    passing.append((order * -np.log(rtol), order, float(rtol)))
                    break
                if relative_error(got, exact) > 100 * error:
                    break
            if len(passing) == 3:
                break
        return min(passing)[1:]


def main(largest: int, plot: Path | None) -> None:
    header(
        "PSD",
        "N",
        "signals",
        "speed-up",
        "ours, s",
        "peer, s",
        "error, ours / peer",
        "set-up, s, ours / peer",
        "compile, s",
        "peak MB",
        "ns per edge and signal",
    )
    growth: dict[str, list[tuple[int, float]]] = {name: [] for name in PSDS}
    for name in PSDS:
        for size, signals in (case for case in CASES if case[0] <= largest):
            with tempfile.TemporaryDirectory() as folder:
                out = Path(folder, "case.npz")
                command = [
                    sys.executable,
                    __file__,
                    "--case",
                    str(size),
                    str(signals),
                    name,
                    str(out),
                ]
                mine = json.loads(subprocess.check_output(command))
                y, got, exact = dict(np.load(out)).values()
            error, (peer, setup) = (
                relative_error(got, exact),
                once(lambda size=size, name=name: Peer(size, name)),
            )
            if size == CASES[0][0]:
                settings = peer.cheapest(y, exact, error)
            theirs, seconds = once(functools.partial(peer.recover, y, *settings))
            if seconds < 5:
                _, seconds = steady(functools.partial(peer.recover, y, *settings))
            assert error < 1e-3 and relative_error(got, theirs) < 1e-3
            errors = f"{error:.0e} / {relative_error(theirs, exact):.0e}"
            row(
                name,
                f"{size:,}",
                signals,
                f"{seconds / mine['seconds']:.1f}×",
                mine["seconds"],
                seconds,
                errors,
                f"{mine['setup']:.1f} / {setup:.1f}",
                mine["compile"],
                round(mine["MB"]),
                mine["ns"] / signals,
            )
            if signals == 1:
                growth[name].append((size, mine["ns"]))
    if plot:
        from matplotlib.figure import Figure

        figure = Figure((5.5, 3.2), layout="constrained")
        axes = figure.subplots()
        for name, points in growth.items():
            axes.semilogx(*zip(*points, strict=True), "o-", label=f"{name} PSD")
        axes.set(xlabel="vertices", ylabel="ns per edge, for one recovery", ylim=(0, None))
        axes.legend()
        figure.savefig(plot, dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", type=int, default=10**6, help="skip graphs larger than this")
    parser.add_argument("--plot", type=Path, help="where to draw the growth")
    parser.add_argument("--case", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if case := options.case:
        print(json.dumps(ours(int(case[0]), int(case[1]), case[2], Path(case[3]))))
    else:
        main(options.largest, options.plot)
