"""`jax.export`, for a batch of any size and with our pytrees as arguments."""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
import uses
from oracle import assert_close

import gsp_jax as gsp
from gsp_jax.filling.model.model import Labels, Steps

(BATCH,) = jax.export.symbolic_shape("batch")


def stored(function, *arguments):
    """As another program would load it, with the last argument's first axis left open."""
    *fixed, last = arguments
    shape = jax.ShapeDtypeStruct((BATCH, *last.shape[1:]), last.dtype)
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*fixed, shape).serialize())


@pytest.mark.parametrize("route", uses.FILTERS)
@pytest.mark.sampled(3)
def test_a_recovery_is_an_argument(route, float32, rng):
    wiener = gsp.wiener_filter(*uses.FILTERS[route](0.5), mean=1.0)
    y = np.float32(rng.normal(size=(3, wiener._count)))
    assert_close(
        stored(gsp.reconstruct, wiener, y).call(wiener, y), gsp.reconstruct(wiener, y), 1e-3
    )


@pytest.mark.slow
def test_a_factor_is_an_argument(float32, rng):
    wiener = gsp.wiener_filter(*uses.FILTERS["information"](0.5), route="cholesky")
    y = np.float32(rng.normal(size=(3, wiener._count)))
    got = stored(gsp.log_likelihood, wiener, y).call(wiener, y)
    assert_close(got, gsp.log_likelihood(wiener, y), 1e-5)


def test_a_batch_of_vertex_sets(float32):
    def recover(basis, psd, sets):
        return jax.vmap(lambda vertices: uses.of_vertices(vertices, basis, psd)[0])(sets)

    arguments = uses.BASIS, uses.heat, uses.SETS
    assert_close(stored(recover, *arguments).call(*arguments), recover(*arguments), 1e-4)


@pytest.mark.parametrize("name", ["stations-2", "field-2"])
def test_a_model_with_labels_is_an_argument(name, float32):
    model = gsp.load_model(Path(__file__).parents[1] / f"filling/stored/{name}.npz")
    labels = Labels(tuple(map(str, range(model.size))), Steps(0.5, 3600.0, "UTC"))
    model = dataclasses.replace(model, labels=labels)
    exported = stored(jax.vmap(gsp.fill_with, (None, 0)), model, np.ones((2, 9, model.size), "f4"))
    assert exported.in_tree == jax.tree.structure(((model, 0), {}))
    assert exported.out_tree == jax.tree.structure(gsp.Filled(0, 0))
