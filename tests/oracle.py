"""The paper's formulas, literally, in NumPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import gsp_jax as gsp


def H(a):
    return np.conj(a).T


def pinv(a):
    return np.linalg.pinv(a, rcond=1e-12)


def random_graph(size, seed=0, density=0.4):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(0.2, 1, (size, size)) * (rng.random((size, size)) < density), 1)
    return upper + upper.T


def laplacian(A):
    A = np.asarray(A)
    return np.diag(A.sum(1)) - A


def kronecker_sum(*laplacians):
    return functools.reduce(
        lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), laplacians
    )


def eigh(L):
    return gsp.FourierBasis(*np.linalg.eigh(np.asarray(L)))


def values(basis, kernel):
    lam = np.asarray(basis.eigenvalues)
    return (
        np.ones_like(lam)
        if kernel is None
        else np.asarray(kernel(lam) if callable(kernel) else kernel)
    )


def function(basis, kernel):
    if not callable(kernel) and np.ndim(kernel) == 2:
        return np.asarray(kernel)
    U = np.asarray(basis.eigenvectors)
    return U @ np.diag(values(basis, kernel)) @ H(U)


def matrix(basis, description, role="S"):
    """S from (10) and (12), or W from (14)."""
    U = np.asarray(basis.eigenvectors)
    if isinstance(description, gsp.VertexSampling):
        select, G = np.eye(len(U))[description.vertices], function(basis, description.kernel)
        if description.mask is not None:
            select = select * description.mask[:, None]
        return H(select @ G) if role == "S" else G @ select.T
    if not isinstance(description, gsp.SpectralSampling):
        return np.asarray(description.todense() if hasattr(description, "todense") else description)
    K, kernel = description.size, np.diag(values(basis, description.kernel))
    D = np.tile(np.eye(K), len(U))[:, : len(U)]
    reduced = np.eye(K) if description.reduced_basis is None else description.reduced_basis
    return H(reduced @ D @ kernel @ H(U)) if role == "S" else U @ kernel @ D.T @ H(reduced)


def noise_matrix(noise, S, count):
    if np.ndim(noise) == 2:
        return noise
    reduced = getattr(S, "reduced_basis", None)
    diagonal = np.diag(noise * np.ones(count))
    return diagonal if reduced is None else reduced @ diagonal @ H(reduced)


def error(cov, noise, S, R):
    miss = R @ H(S) - np.eye(len(cov))
    return np.diag(miss @ cov @ H(miss) + R @ noise @ H(R)).real


def wiener(basis, cov_x, cov_noise, S, W=None):
    """H, W and the error at each vertex, by Theorem 1 or 2."""
    cov, sampling = function(basis, cov_x), matrix(basis, S)
    noise = noise_matrix(cov_noise, S, sampling.shape[1])
    correction = pinv(H(sampling) @ cov @ sampling + noise)
    if W is None:
        W = cov @ sampling
    else:
        W = matrix(basis, W, "W")
        correction = pinv(H(W) @ W) @ H(W) @ cov @ sampling @ correction
    return correction, W, error(cov, noise, sampling, W @ correction)


def posterior(basis, cov_x, cov_noise, S):
    """The gain from samples to the mean, and the covariance, of x given y; and that of y."""
    cov, sampling = function(basis, cov_x), matrix(basis, S)
    samples = H(sampling) @ cov @ sampling + noise_matrix(cov_noise, S, sampling.shape[1])
    gain = cov @ sampling @ pinv(samples)
    return gain, cov - gain @ H(sampling) @ cov, samples


class Kriged(NamedTuple):
    S: np.ndarray
    best: np.ndarray  # The gain from centred samples,
    covariance: np.ndarray  # and its error's.
    achieved: np.ndarray  # The gain with W,
    error: np.ndarray  # and its error at each vertex.
    log_likelihood: Callable


def kriging(basis, cov_x, cov_noise, S, F, W=None):
    """Universal kriging, from its bordered system; and the likelihood of Rasmussen and Williams."""
    cov, sampling, (size, P) = function(basis, cov_x), matrix(basis, S), F.shape
    present, noise = sampling.any(0), noise_matrix(cov_noise, S, sampling.shape[1])
    seen = sampling[:, present]
    C, G = seen.T @ cov @ seen + noise[present][:, present], seen.T @ F
    inverse = np.linalg.inv(np.block([[C, G], [G.T, np.zeros((P, P))]]))[:, : len(C)]
    stochastic, trend = cov @ seen @ inverse[: len(C)], F @ inverse[len(C) :]
    frame = np.eye(size) if W is None else matrix(basis, W, "W")
    best, achieved = (
        (part + trend) @ np.eye(len(present))[present]
        for part in (stochastic, frame @ pinv(frame) @ stochastic)
    )
    miss = best @ sampling.T - np.eye(size)

    def log_likelihood(y):
        determinants = np.linalg.slogdet(C)[1] + np.linalg.slogdet(G.T @ np.linalg.solve(C, G))[1]
        return (
            -(
                y[present] @ inverse[: len(C)] @ y[present]
                + determinants
                + (len(C) - P) * np.log(2 * np.pi)
            )
            / 2
        )

    covariance = miss @ cov @ miss.T + best @ noise @ best.T
    return Kriged(
        sampling, best, covariance, achieved, error(cov, noise, sampling, achieved), log_likelihood
    )


def slope(f, step=1e-5):
    """f′(0) by central differences."""
    return (np.asarray(f(step)) - np.asarray(f(-step))) / (2 * step)


def relative(got, want):
    return np.linalg.norm(np.asarray(got) - want) / np.linalg.norm(want)


def assert_close(got, want, tolerance=1e-9):
    want = np.asarray(want)
    assert np.shape(got) == want.shape
    np.testing.assert_allclose(
        got, want, rtol=0, atol=tolerance * max(1, abs(want).max()), equal_nan=False
    )
