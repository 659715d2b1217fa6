"""`fit_psd` on two real sparse graphs: a cloudy sea image, and a citation graph with 60 labels.

sets.py describes DATA, which here also holds pubmed.npz: `edges`, `labels`, `train` and `test`.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from images import griddata
from sets import load, rmse
from timing import header, once, row

import gsp_jax as gsp


def sea(data: Path) -> None:
    """The first image of `sst_alboran`, with an unknown mean. Every number starts at 1."""
    case = load(data, "sst_alboran")
    case = case._replace(table=case.table[:1], truth=case.truth[:1], scored=case.scored[:1])
    seen = np.flatnonzero(~np.isnan(case.table[0]))
    L, S, y = (
        gsp.laplacian(case.adjacency.astype(float)),
        gsp.VertexSampling(seen),
        case.table[0, seen],
    )
    level = np.ones((L.shape[0], 1))
    header("prior", "RMSE", "coverage", "seconds to fit and recover")
    for name, start in (
        ("quadratic `PrecisionKernel`", gsp.PrecisionKernel(np.ones(3))),
        ("Matérn, ν = 2", gsp.MaternKernel(1.0, gsp.fixed(2))),
    ):

        def recover(start: object = start) -> tuple:
            psd, noise = gsp.fit_psd(L, start, 1.0, S, y, drift=level)
            wiener = gsp.wiener_filter(L, psd, noise, S, drift=level, route="cholesky")
            return wiener, noise, gsp.reconstruct(wiener, y)

        (wiener, noise, image), seconds = once(recover)
        errors, std = case.errors(image[None]), np.sqrt(gsp.error_variance(wiener) + noise)
        row(name, rmse(errors), f"{np.mean(abs(errors) < 1.96 * std[case.scored[0]]):.1%}", seconds)
    row("SciPy's `griddata`", rmse(case.errors(griddata(case))), "", "")
    row("the mean", rmse(case.errors(np.nanmean(case.table))), "", "")


def citations(data: Path) -> None:
    """One signal for each class. Propagation gets its best α on the scored papers."""
    file = np.load(data / "pubmed.npz")
    labels, train, test = file["labels"], file["train"], file["test"]
    A = scipy.sparse.csr_array((np.ones(len(file["edges"])), file["edges"].T), 2 * labels.shape)
    A, y = A + A.T, np.eye(labels.max() + 1)[:, labels[train]]
    L, S = gsp.laplacian(A, normalized=True), gsp.VertexSampling(train)

    def accuracy(scores: np.ndarray) -> float:
        return float(np.mean(np.argmax(scores, 0)[test] == labels[test]))

    header("method", "accuracy", "seconds")
    for name, start in (("heat", gsp.HeatKernel()), ("Matérn", gsp.MaternKernel())):

        def classify(start: object = start) -> np.ndarray:
            psd, noise = gsp.fit_psd(L, start, 0.1, S, y, mean=y.mean())

            return gsp.reconstruct(gsp.wiener_filter(L, psd, noise, S, mean=y.mean()), y)

        scores, seconds = once(classify)
        row(f"`fit_psd`, {name}", f"{accuracy(scores):.1%}", seconds)

    def propagated(alpha: float) -> list[np.ndarray]:
        """(I − α·D^−½·A·D^−½)⁻¹y, of Zhou, Bousquet, Lal, Weston and Schölkopf (2004)."""
        system = (1 - alpha) * scipy.sparse.eye_array(len(labels))
        system += alpha * scipy.sparse.csgraph.laplacian(A, normed=True)
        sides = (np.bincount(train, own, len(labels)) for own in y)
        return [scipy.sparse.linalg.cg(system, side, rtol=1e-10)[0] for side in sides]

    best, seconds = once(lambda: max(accuracy(propagated(a)) for a in (0.5, 0.8, 0.9, 0.95, 0.99)))
    row("label propagation", f"{best:.1%}", seconds)
    row("the commonest class", f"{np.bincount(labels[test]).max() / len(test):.1%}", "")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    jax.config.update("jax_enable_x64", True)
    folder = parser.parse_args().data
    sea(folder)
    citations(folder)
