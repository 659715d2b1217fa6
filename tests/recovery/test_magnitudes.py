"""Weights, units and drifts of any magnitude: a result is within its tolerance, or is refused."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from oracle import relative

import gsp_jax as gsp

pytestmark = [pytest.mark.precision, pytest.mark.usefixtures("float32")]

TOLERANCE, SIDE = 1e-3, 6
N, rng = SIDE**2, np.random.default_rng(0)
EDGES = np.argwhere(np.triu(gsp.grid_graph(SIDE, SIDE)))
M = np.arange(0, N, 4)
S, y = gsp.VertexSampling(M), 1 + rng.normal(size=len(M))


def adjacency(weights):
    A = np.zeros((N, N))
    A[tuple(EDGES.T)] = np.float32(weights)
    return A + A.T


def exact_basis(A):
    """By the SVD of the incidence matrix, which has twice the digits of L's own decomposition."""
    ends = np.argwhere(np.triu(A))
    incidence = (np.eye(len(A))[ends[:, 0]] - np.eye(len(A))[ends[:, 1]]).T * A[
        tuple(ends.T)
    ] ** 0.5
    U, roots, _ = np.linalg.svd(incidence)
    return gsp.FourierBasis(np.pad(roots, (0, len(A) - len(roots)))[::-1] ** 2, U[:, ::-1])


def matern(basis, length, nu):
    return (1 + length**2 * basis.eigenvalues / (2 * nu)) ** -nu


def one_heavy_edge(weight):
    return adjacency(
        np.where(np.arange(len(EDGES)) == 25, weight, np.linspace(0.5, 1.5, len(EDGES)))
    )


def literal(basis, psd, noise, S=S):
    H, W, variance = oracle.wiener(basis, psd, noise, S)
    return W @ H, variance


def posed(route, A):
    """The graph in that route's form and the sampling; and both as the oracle takes them."""
    if route == "product":
        line = np.diag(A.diagonal(1)[: SIDE - 1], 1)
        L = gsp.product_basis(oracle.laplacian(line + line.T), gsp.path_basis(SIDE))
        A = np.kron(line + line.T, np.eye(SIDE)) + np.kron(np.eye(SIDE), gsp.grid_graph(1, SIDE))
    elif route in ("sparse", "information", "cholesky"):
        both_ways = np.r_[EDGES, EDGES[:, ::-1]]  # As a BCOO, so that all examples share a program.
        L = gsp.laplacian(BCOO((jnp.asarray(A[tuple(both_ways.T)]), both_ways), shape=A.shape))
    else:
        L = gsp.fourier_basis(oracle.laplacian(A))
    basis = exact_basis(A)
    if route != "spectral":
        return L, S, basis
    own = np.float64(L.eigenvectors)  # Spectral samples are defined by the basis that takes them.
    return L, gsp.SpectralSampling(len(M)), gsp.FourierBasis(basis.eigenvalues, own)


class Outcome(NamedTuple):
    error: float  # NaN if the problem was refused,
    refusal: str  # and then the message.
    may_be_refused: bool  # Whether the manual says that float32 may not do for this prior.


def attempt(route, seed, decades, share, unit, length, nu, noisiness):
    """Recovers on a graph of which that share of the edges is up to so many decades heavier."""
    rng = np.random.default_rng(seed)
    powers = rng.uniform(0, decades, len(EDGES)) * (rng.random(len(EDGES)) < share)
    L, S, basis = posed(route, adjacency(10**powers * rng.uniform(0.5, 1.5, len(EDGES))))
    psd = unit**2 * matern(basis, length, nu)
    noise = float(noisiness * psd.mean())
    gain, _ = literal(basis, psd, noise, S)
    x = basis.eigenvectors @ (np.sqrt(psd) * rng.normal(size=N))
    y = np.float32(x @ oracle.matrix(basis, S) + noise**0.5 * rng.normal(size=len(M)))
    limits = {"sparse": noise < 1e-4 * psd.max(), "cholesky": psd.min() < 1e-7 * psd.max()}
    try:
        kernel = gsp.MaternKernel(length, nu, unit**2)
        got = gsp.reconstruct(gsp.wiener_filter(L, kernel, noise, S, route=route), y)
    except ValueError as refusal:
        return Outcome(np.nan, str(refusal), limits.get(route, False))
    return Outcome(relative(got, gain @ y), "", limits.get(route, False))


@pytest.mark.parametrize(
    "route", ["dense", "spectral", "information", "sparse", "product", "cholesky"]
)
def test_right_or_refused(route):
    answered = []

    @settings(max_examples=40)
    @given(
        seed=st.integers(0, 1000),
        decades=st.integers(0, 8),
        share=st.sampled_from([0.03, 0.3, 1.0]),
        unit=st.integers(-8, 8).map(lambda power: 10.0**power),
        length=st.sampled_from([1.0, 4.0, 20.0]),
        nu=st.sampled_from([1.0, 2.0] if route in ("information", "cholesky") else [0.5, 1.5, 2.0]),
        noisiness=st.sampled_from([1e-3, 0.1, 10, 1e3]),
    )
    @example(seed=0, decades=4, share=0.3, unit=1.0, length=1.0, nu=2.0, noisiness=0.1)
    def check(seed, decades, share, unit, length, nu, noisiness):
        outcome = attempt(route, seed, decades, share, unit, length, nu, noisiness)
        if outcome.refusal:
            is_ordinary = decades <= 2 and not outcome.may_be_refused
            assert not is_ordinary, f"an ordinary graph was refused: {outcome.refusal}"
        else:
            answered.append(decades)
            assert outcome.error < TOLERANCE

    check()
    assert max(answered) >= 4


@pytest.mark.parametrize(
    "case",
    [
        ("dense", 393, 4, 0.03, 100.0, 20.0, 1.5, 10),
        ("dense", 922, 4, 0.3, 0.01, 20.0, 1.5, 10),
        ("spectral", 88, 7, 0.3, 100.0, 20.0, 1.5, 0.1),
        ("product", 640, 7, 1.0, 10.0, 20.0, 2.0, 1e3),
    ],
    ids=str,
)
def test_heavy_edges_do_not_blur_the_smooth_eigenvectors(case):
    assert attempt(*case).error < TOLERANCE


@pytest.mark.parametrize("route", ["information", "cholesky"])
@pytest.mark.parametrize(
    "case",
    [
        (123, 8, 0.03, 0.01, 20.0, 2.0, 1e3),
        (889, 6, 0.03, 100.0, 20.0, 2.0, 1e3),
        (962, 8, 0.03, 0.1, 20.0, 2.0, 1e3),
        (493, 7, 0.03, 1.0, 4.0, 2.0, 1e3),
    ],
    ids=str,
)
def test_a_solve_that_rounding_holds_still_is_not_taken_for_done(route, case):
    outcome = attempt(route, *case)
    assert outcome.refusal or outcome.error < TOLERANCE


@pytest.mark.parametrize("route", ["sparse", "product", "information"])
def test_the_tolerance_is_of_the_signal_however_loud_the_noise(route):
    """The recovered signal is then far shorter than the samples, and so than their residual."""
    A, rng = np.float64(gsp.grid_graph(24, 24)), np.random.default_rng(1)
    basis, S = exact_basis(A), gsp.VertexSampling(rng.choice(len(A), 400, replace=False))
    L = gsp.laplacian(scipy.sparse.csr_array(A))
    if route == "product":
        L = gsp.product_basis(gsp.path_basis(24), gsp.path_basis(24))
    psd = matern(basis, 20, 2)
    for noisiness in (10, 1e3, 1e5):
        for quiet in (0, 2):
            noise = psd.mean() * np.where(np.arange(400) < quiet, 0.1, noisiness)
            y = np.float32(noise**0.5 * rng.normal(size=400))
            recovery = gsp.wiener_filter(L, gsp.MaternKernel(20.0, 2), noise, S, route=route)
            want = literal(basis, psd, noise, S)[0] @ y
            assert relative(gsp.reconstruct(recovery, y), want) < TOLERANCE


@pytest.mark.parametrize("length", [0.2, 0.5])
def test_the_product_route_reaches_into_a_gap(length):
    """Its preconditioner spreads the samples' trust over all vertices, and hides those in a gap."""
    basis, from_middle = exact_basis(np.float64(gsp.grid_graph(24, 24))), abs(np.arange(24) - 12)
    S = gsp.VertexSampling(np.flatnonzero(np.maximum.outer(from_middle, from_middle) > 2))
    L, psd = gsp.product_basis(gsp.path_basis(24), gsp.path_basis(24)), matern(basis, length, 1.5)
    noise, y = 0.01 * psd.mean(), np.float32(np.random.default_rng(1).normal(size=24**2 - 25))
    recovery = gsp.wiener_filter(L, gsp.MaternKernel(length, 1.5), noise, S, route="product")
    assert relative(gsp.reconstruct(recovery, y), literal(basis, psd, noise, S)[0] @ y) < TOLERANCE


def test_the_product_route_does_not_stop_early_on_uneven_weights():
    assert attempt("product", 4, 4, 1.0, 1.0, 1.0, 1.5, 1e-3).error < TOLERANCE


@pytest.mark.parametrize("weight", [1e4, 1e6, 3e7])
@pytest.mark.parametrize("route", ["dense", "information"])
def test_one_heavy_edge_is_answered(route, weight):
    A = one_heavy_edge(weight)
    L, basis = gsp.laplacian(scipy.sparse.csr_array(A)), exact_basis(A)
    for length in (3.0, 30.0):
        got = gsp.reconstruct(
            gsp.wiener_filter(L, gsp.MaternKernel(length, 1), 0.01, S, route=route), y
        )
        assert relative(got, literal(basis, matern(basis, length, 1), 0.01)[0] @ y) < TOLERANCE


def test_inverse_square_distances_on_the_dense_route():
    points = rng.random((300, 2)) * 17
    points[1] = points[0] + 1e-3
    squares = np.sum((points[:, None] - points) ** 2, -1) + np.diag(np.full(300, np.inf))
    A = (squares <= np.sort(squares)[:, 3:4]) / squares
    A = np.float64(np.float32(np.maximum(A, A.T)))
    basis, S = exact_basis(A), gsp.VertexSampling(np.arange(0, 300, 8))
    (gain, variance), y = literal(basis, matern(basis, 30, 1.5), 1e-3, S), rng.normal(size=38)
    recovery = gsp.wiener_filter(oracle.laplacian(A), gsp.MaternKernel(30.0, 1.5), 1e-3, S)
    assert relative(gsp.reconstruct(recovery, y), gain @ y) < TOLERANCE
    assert relative(gsp.error_variance(recovery), variance) < TOLERANCE


@pytest.mark.slow
def test_a_heavy_edge_leaves_simulated_variances_unbiased():
    A = one_heavy_edge(1e8)
    basis = exact_basis(A)
    with jax.enable_x64():
        recovery = gsp.wiener_filter(
            gsp.laplacian(scipy.sparse.csr_array(A)), gsp.MaternKernel(10.0, 1), 0.01, S
        )
        got = gsp.error_variance(recovery, key=jax.random.key(0), draws=2000)
    np.testing.assert_allclose(got, literal(basis, matern(basis, 10, 1), 0.01)[1], 5 / 1000**0.5)


BASIS = exact_basis(adjacency(1))
L, PSD = oracle.laplacian(adjacency(1)), matern(BASIS, 3, 1.5)


@pytest.mark.parametrize(("noise", "widest"), [(0.01, 8), (0.0, 5)])
@given(data=st.data())
def test_each_channel_may_have_its_own_unit(noise, widest, data):
    """An exact sample that is 1e-12 of another is taken for rounding, as the manual says."""
    powers = data.draw(st.lists(st.integers(-widest, widest), min_size=3, max_size=3))
    units, vertices = np.repeat(10.0 ** np.array(powers), N), np.arange(0, 3 * N, 4)
    cov, y = np.kron(0.3 + 0.7 * np.eye(3), oracle.function(BASIS, PSD)), np.cos(vertices)
    want = cov[:, vertices] @ np.linalg.solve(
        cov[vertices][:, vertices] + noise * np.eye(len(y)), y
    )
    recovery = gsp.wiener_filter(
        scipy.linalg.block_diag(L, L, L),
        cov * np.outer(units, units),
        noise * units[vertices] ** 2,
        gsp.VertexSampling(vertices),
    )
    assert relative(gsp.reconstruct(recovery, units[vertices] * y) / units, want) < TOLERANCE


@pytest.mark.parametrize(
    ("origin", "step"),
    [(1.7e9, 300.0), (5_400_000.0, 0.5), (1_700_000_000, 1)],
    ids=["seconds", "metres", "integers"],
)
def test_the_origin_and_the_unit_of_a_drift_do_not_matter(origin, step):
    plain = np.c_[np.ones(N, int), np.arange(N)]
    want, trend = oracle.kriging(BASIS, PSD, 0.01, S, plain), y + 0.5 * M
    drift = plain @ np.array([[1, origin], [0, step]])
    recovery = gsp.wiener_filter(L, gsp.MaternKernel(3.0), 0.01, S, drift=drift)
    assert (
        np.max(abs(gsp.reconstruct(recovery, trend) - want.best @ trend) / want.error**0.5) < 0.01
    )
    assert relative(gsp.error_variance(recovery), want.error) < TOLERANCE


def test_a_drift_whose_digits_are_already_lost_is_refused():
    drift = np.float32(np.c_[np.ones(N), 1.7e9 + 300 * np.arange(N)])
    with pytest.raises(ValueError, match="subtract each one's mean"):
        gsp.wiener_filter(L, gsp.MaternKernel(3.0), 0.01, S, drift=drift)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_differences_cannot_see_a_mean(form):
    graph, differences = gsp.laplacian(form(adjacency(1))), np.eye(N)[:, M] - np.eye(N)[:, M + 1]
    with pytest.raises(ValueError, match="cannot tell"):
        gsp.wiener_filter(
            graph, gsp.MaternKernel(3.0), 0.01, form(differences), drift=np.ones((N, 1))
        )


def test_exact_samples_that_disagree_get_the_pseudo_inverses_answer():
    means = np.hstack([np.kron(np.eye(N // k), np.ones((k, 1))) / k for k in (6, 18)])
    y, psd = (
        np.sin(np.arange(N) / 9) @ means + np.r_[np.zeros(6), 0.2, -0.1],
        gsp.MaternKernel(3.0, 2),
    )
    want = literal(BASIS, matern(BASIS, 3, 2), 0.0, means)[0] @ y
    for form in (np.asarray, scipy.sparse.csr_array):
        recovery = gsp.wiener_filter(gsp.laplacian(form(adjacency(1))), psd, 0.0, form(means))
        assert relative(gsp.reconstruct(recovery, y), want) < TOLERANCE
