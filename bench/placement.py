"""The picks of `select_vertices`, beside pivoted QR, random sets and the exhaustive optimum.

Every set is scored alike: by the Wiener filter's expected error under the true prior, in NumPy.
Under a budget the peer is PySensors' cost-constrained QR, with its best weight on the costs.
"""

import itertools

import jax
import numpy as np
import scipy.linalg
from timing import header, once, row

import gsp_jax as gsp

SIZE, COUNT, CASES = 24, 5, 20


def tree(key: jax.Array) -> np.ndarray:
    """Each vertex hangs from a random earlier one."""
    later, A = np.arange(1, SIZE), np.zeros((SIZE, SIZE))
    A[later, np.asarray(jax.random.randint(key, later.shape, 0, later))] = 1
    return A + A.T


FAMILIES = {
    "sensor": lambda key: gsp.sensor_graph(key, SIZE),
    "Erdős–Rényi": lambda key: gsp.erdos_renyi_graph(key, SIZE, 0.15),
    "grid": lambda key: gsp.grid_graph(4, SIZE // 4),
    "ring": lambda key: gsp.ring_graph(SIZE),
    "tree": tree,
}


def errors(cov: np.ndarray, noise: float, sets: np.ndarray) -> np.ndarray:
    """Of each row's vertices."""
    block = sets[:, :, None], sets[:, None]
    gram = cov[block] + noise * np.eye(sets.shape[1])
    explained = np.linalg.solve(gram, (cov @ cov)[block]).trace(axis1=1, axis2=2)
    return (cov.trace() - explained) / len(cov)


def error(cov: np.ndarray, noise: float, picks: object) -> float:
    return errors(cov, noise, np.asarray(picks)[None])[0]


def strongest_modes(cov: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(cov)[1][:, -count:]


def by_qr(cov: np.ndarray, count: int) -> np.ndarray:
    return scipy.linalg.qr(strongest_modes(cov, count).T, pivoting=True)[2][:count]


def by_ccqr(cov: np.ndarray, noise: float, costs: np.ndarray, budget: float) -> float:
    """The least error over its numbers of modes and its weights, with as many picks as fit."""
    from pysensors.optimizers import CCQR

    scores = []
    for modes, weight in itertools.product(range(2, 9), [0, *np.geomspace(0.01, 3, 12)]):
        ranked = CCQR(weight * costs).fit(strongest_modes(cov, modes)).get_sensors()
        if len(picks := ranked[costs[ranked].cumsum() <= budget]):
            scores.append(error(cov, noise, picks))
    return min(scores)


def small_case(seed: int, family: str) -> tuple[jax.Array, np.ndarray, float]:
    rng = np.random.default_rng(seed)
    L = gsp.laplacian(FAMILIES[family](jax.random.key(seed)))
    scale = rng.uniform(0.5, 3)
    psd = gsp.HeatKernel(scale) if seed % 2 else gsp.MaternKernel(scale)
    cov = np.asarray(gsp.covariance_matrix(L, psd))
    return L, cov, cov.trace() / SIZE * 10 ** rng.uniform(-3, -1)


def all_sets(count: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(SIZE), count)))


def report(title: str, ratios: list[dict[str, float]]) -> None:
    header(title, "mean", "worst", "optimal in")
    for name in ratios[0]:
        excess = np.array([case[name] for case in ratios]) - 1
        row(name, f"{excess.mean():.1%}", f"{excess.max():.1%}", int((excess < 1e-9).sum()))
    print()


def against_the_optimum() -> None:
    plain, budgeted = [], []
    for seed, family in itertools.product(range(CASES), FAMILIES):
        L, cov, noise = small_case(seed, family)
        every = errors(cov, noise, all_sets(COUNT))
        picks = {
            "refined": gsp.select_vertices(L, cov, noise, COUNT, refine=True),
            "greedy": gsp.select_vertices(L, cov, noise, COUNT),
            "pivoted QR": by_qr(cov, COUNT),
        }
        scores = {name: error(cov, noise, chosen) for name, chosen in picks.items()}
        plain.append({k: e / every.min() for k, e in (scores | {"random": every.mean()}).items()})

        assert scores["refined"] <= scores["pivoted QR"] * (1 + 1e-9)

        costs, budget = np.random.default_rng(seed).uniform(1, 4, SIZE), 7.9  # Seven at most.
        affordable = [s[costs[s].sum(1) <= budget] for s in map(all_sets, range(1, 8))]
        least = min(errors(cov, noise, sets).min() for sets in affordable if len(sets))
        scores = {
            name: error(
                cov,
                noise,
                gsp.select_vertices(L, cov, noise, 7, costs=costs, budget=budget, refine=refine),
            )
            for name, refine in (("refined", True), ("greedy", False))
        }
        scores["PySensors' CCQR"] = by_ccqr(cov, noise, costs, budget)
        budgeted.append({name: score / least for name, score in scores.items()})
    report("above the optimum", plain)
    report("above the optimum, under a budget", budgeted)


def on_larger_graphs() -> None:
    graphs = {
        "the README's": (gsp.sensor_graph(jax.random.key(0), 200), 8.0, 40),
        "16 × 16 grid": (gsp.grid_graph(16, 16), 4.0, 25),
        "ring of 200": (gsp.ring_graph(200), 30.0, 20),
    }
    header("graph", "K", "refined", "greedy", "pivoted QR", "random", "any S of that energy", "s")
    for name, (A, tau, count) in graphs.items():
        L, noise, rng = gsp.laplacian(A), 1e-4, np.random.default_rng(0)
        cov = np.asarray(gsp.covariance_matrix(L, gsp.HeatKernel(tau)))
        picks = [gsp.select_vertices(L, cov, noise, count, refine=r) for r in (True, False)]
        _, seconds = once(lambda: gsp.select_vertices(L, cov, noise, count, refine=True))  # noqa: B023
        scores = [error(cov, noise, chosen) for chosen in (*picks, by_qr(cov, count))]
        random = np.array([rng.permutation(len(cov))[:count] for _ in range(200)])
        best = gsp.wiener_filter(L, cov, noise, gsp.optimal_sampling(L, cov, noise, count, count))
        floor = float(gsp.expected_mse(best))
        row(
            name,
            count,
            *map(float, scores),
            float(errors(cov, noise, random).mean()),
            floor,
            seconds,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    against_the_optimum()
    on_larger_graphs()
