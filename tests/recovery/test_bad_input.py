"""A bad value raises where it is concrete, and is NaN where it is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import scipy.sparse

import gsp_jax as gsp

L = oracle.laplacian(oracle.random_graph(6))
GOOD = {"L": L, "cov_x": gsp.HeatKernel(), "cov_noise": 0.1, "S": gsp.VertexSampling([0, 2])}
VALUES = [
    ("L", np.triu(L)),
    ("L", L * np.nan),
    ("L", oracle.random_graph(6)),
    ("cov_x", -np.ones(6)),
    ("cov_x", np.array([1, 1, 1, 1, 1, np.nan])),
    ("cov_x", gsp.HeatKernel(scale=-1.0)),
    ("cov_x", np.triu(np.ones((6, 6)))),
    ("cov_x", -np.eye(6)),
    ("cov_x", 2 - np.eye(6)),
    ("cov_noise", -0.01),
    ("cov_noise", np.inf),
    ("cov_noise", np.array([0.1, np.nan])),
    ("S", gsp.VertexSampling([0, 6])),
    ("S", gsp.VertexSampling([-1, 2])),
    ("S", gsp.VertexSampling([0, 2], np.full(6, np.nan))),
    ("S", gsp.SpectralSampling(2, None, np.ones((2, 2)))),
    ("W", gsp.VertexSampling([0, 9])),
    ("W", np.full((6, 2), np.nan)),
]
FORMS = [
    ("L", L[:5]),
    ("L", "graph"),
    ("cov_x", np.ones(5)),
    ("cov_x", 1.0),
    ("cov_x", np.eye(5)),
    ("cov_x", np.ones(6) * 1j),
    ("cov_noise", np.ones(3)),
    ("cov_noise", None),
    ("S", gsp.VertexSampling([0.0, 2.0])),
    ("S", gsp.VertexSampling([True, False])),
    ("S", gsp.VertexSampling([])),
    ("S", gsp.VertexSampling([0, 2], mask=[1, 0])),
    ("S", gsp.VertexSampling([0, 2], mask=[True])),
    ("S", gsp.SpectralSampling(7)),
    ("S", np.ones((2, 6))),
    ("S", [0, 2]),
    ("W", gsp.SpectralSampling(7)),
]


def recover(arguments):
    return gsp.reconstruct(gsp.wiener_filter(**GOOD | arguments), np.ones(2))


@pytest.mark.parametrize(("name", "value"), VALUES + FORMS)
def test_the_error_names_the_argument(name, value):
    with pytest.raises((ValueError, TypeError), match=rf"^{name}\b"):
        recover({name: value})


@pytest.mark.parametrize(("name", "value"), VALUES)
@pytest.mark.precision
def test_a_traced_value_gives_nan(name, value):
    assert jnp.isnan(jax.jit(recover)({name: value})).all()


def test_a_constant_is_checked_under_jit():
    with pytest.raises(ValueError, match="S.vertices"):
        jax.jit(lambda noise: recover({"cov_noise": noise, "S": gsp.VertexSampling([0, 6])}))(0.1)


def test_a_bad_value_spoils_the_gradient():
    assert jnp.isnan(jax.jit(jax.grad(lambda noise: recover({"cov_noise": noise}).sum()))(-0.01))


@pytest.mark.parametrize(
    "y", [np.ones(3), np.array([1, np.nan]), np.ma.masked_equal([1, 2], 2), 1.0]
)
def test_bad_samples(y):
    with pytest.raises(ValueError, match=r"^y\b"):
        gsp.reconstruct(gsp.wiener_filter(**GOOD), y)


SPARSE = gsp.laplacian(scipy.sparse.csr_array(np.float32(oracle.random_graph(6))))


def variance(cov_x, vertices):
    return gsp.error_variance(gsp.wiener_filter(L, cov_x, 0.1, gsp.VertexSampling(vertices)))


FAILURES = {
    "indefinite beyond the samples": lambda t: variance(t * (2 - np.eye(6)), [0]),
    "a vertex out of range": lambda t: gsp.sample(
        L, gsp.VertexSampling(jnp.int32(t) + np.array([5])), np.ones(6)
    ),
    "one of many vertex sets": lambda t: jax.vmap(variance, (None, 0))(
        np.eye(6), jnp.int32(t) * np.full((5, 2), 6)
    ),
    "an indefinite draw": lambda t: gsp.draw_signals(jax.random.key(0), L, t * (2 - np.eye(6))),
    "an indefinite posterior": lambda t: gsp.draw_posterior(
        jax.random.key(0),
        gsp.wiener_filter(L, t * (2 - np.eye(6)), 0.1, gsp.VertexSampling([0])),
        [1.0],
        2,
    ),
    "a sparse solve": lambda t: gsp.reconstruct(
        gsp.wiener_filter(
            SPARSE, gsp.HeatKernel(t), 1e-4, gsp.VertexSampling(range(5)), max_steps=1
        ),
        np.arange(5.0),
    ),
    "basis pursuit": lambda t: gsp.markov_variation_interpolation(
        L, range(4), t * np.arange(4.0) ** 2, max_steps=1
    ),
    "a pick too many": lambda t: gsp.select_vertices(
        L, np.eye(6), 0.1, 1, forbidden=jnp.int32(t) * np.arange(6), return_mse=True
    )[1],
}


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.precision
def test_a_failure_does_not_turn_back_into_a_number(failure, float32):
    assert jnp.isnan(jax.jit(lambda t: jnp.exp(FAILURES[failure](t) / 2))(1.0)).all()


@pytest.mark.parametrize("error", [gsp.error_variance, gsp.expected_mse])
@pytest.mark.parametrize("key", [None, jax.random.key(0)], ids=["exact", "simulated"])
def test_the_error_of_what_is_no_recovery(error, key):
    with pytest.raises(TypeError, match="must come from gsp.wiener_filter"):
        error(np.eye(3), key=key)
