import itertools

import jax
import numpy as np
import oracle
import pytest
from oracle import assert_close

import gsp_jax as gsp

N = 10


def mse(cov, noise, vertices):
    M = list(vertices)
    return (
        np.trace(cov - cov[:, M] @ oracle.pinv(cov[np.ix_(M, M)] + np.diag(noise[M])) @ cov[M]) / N
    )


@pytest.mark.parametrize("seed", range(5))
def test_against_exhaustive_search(seed):
    L, psd = oracle.laplacian(oracle.random_graph(N, seed)), gsp.HeatKernel(0.7)
    cov, noise = (
        oracle.function(oracle.eigh(L), psd),
        np.random.default_rng(seed).uniform(0, 0.2, N),
    )
    vertices, errors = gsp.select_vertices(
        L, psd, noise, 3, installed=[4], forbidden=[0, 7], return_mse=True
    )
    chosen, allowed = [4], {1, 2, 3, 5, 6, 8, 9}
    for vertex, error in zip(vertices.tolist(), errors, strict=True):
        assert vertex == min(allowed - set(chosen), key=lambda v: mse(cov, noise, [*chosen, v]))
        chosen.append(vertex)
        assert_close(error, mse(cov, noise, chosen))
    assert errors[-1] <= 1.05 * min(
        mse(cov, noise, [4, *M]) for M in itertools.combinations(allowed, 3)
    )


L = oracle.laplacian(oracle.random_graph(N))


@pytest.mark.precision
def test_past_the_rank_it_still_picks_distinct_allowed_vertices(float32):
    vertices, errors = gsp.select_vertices(
        L, gsp.BandlimitedKernel(2), 0.0, 8, forbidden=[3, 5], return_mse=True
    )
    assert sorted(vertices.tolist()) == [0, 1, 2, 4, 6, 7, 8, 9]
    assert errors[0] > 0.01 and abs(errors[1:]).max() < 1e-6


def test_too_many_is_an_error_or_under_jit_minus_one():
    def select(forbidden):
        return gsp.select_vertices(
            L, gsp.HeatKernel(), 0.1, 3, forbidden=forbidden, return_mse=True
        )

    with pytest.raises(ValueError, match="only 2"):
        select(np.arange(8))
    vertices, errors = jax.jit(select)(np.arange(8))
    assert sorted(vertices.tolist()) == [-1, 8, 9] and np.isnan(errors[-1])
