"""Saved models: those of every released format still open, and bad files are named."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import assert_close
from tables import L, draw, hide

import gsp_jax as gsp

pytestmark = pytest.mark.usefixtures("float32")
STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize(
    "name", ["stations-1", "stations-2", "variables-2", "field-1", "field-2", "angles-1"]
)
def test_a_stored_model_gives_what_it_gave_when_it_was_saved(name):
    model = gsp.load_model(STORED / f"{name}.npz")
    with np.load(STORED / f"{name}-filled.npz") as then:
        values, std = gsp.fill_with(model, then["readings"], 5, then.get("covariates"))
        assert_close(values, then["values"], 1e-3)
        assert_close(std, then["std"], 2e-2)


def test_a_model_comes_back_whole(tmp_path, rng):
    model = gsp.fit_model(L, hide(draw(rng), rng))
    gsp.save_model(tmp_path / "model.gsp", model)
    loaded = gsp.load_model(str(tmp_path / "model.gsp"))
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded, model))
    assert [path.name for path in tmp_path.iterdir()] == ["model.gsp"]


def flipped(data):
    middle = data.index(b"\x93NUMPY", len(data) // 2) + 129
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("damage", [flipped, lambda d: d[:-100], lambda d: b"", lambda d: b"a,b\n"])
def test_a_damaged_file(damage, tmp_path):
    (tmp_path / "bad").write_bytes(damage((STORED / "stations-1.npz").read_bytes()))
    with pytest.raises(ValueError, match="bad is damaged, or is not a saved model"):
        gsp.load_model(tmp_path / "bad")


def test_a_later_format_and_another_archive(tmp_path):
    np.savez(tmp_path / "later.npz", gsp_jax_format=99)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        gsp.load_model(tmp_path / "later.npz")
    with pytest.raises(ValueError, match="not a saved model"):
        gsp.load_model(STORED / "stations-1-filled.npz")


def rewritten(path, name, change):
    with np.load(STORED / f"{name}.npz") as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(path, **arrays)
    return path


@pytest.mark.parametrize("name", ["stations-1", "stations-2", "field-1", "angles-1"])
def test_every_array_is_held_to_its_shape_and_to_numbers(name, tmp_path):
    with np.load(STORED / f"{name}.npz") as archive:
        arrays = {key: a for key, a in archive.items() if key.startswith("model") and a.size}
    arrays = {key: a for key, a in arrays.items() if not re.search(r"levels\.\d", key)}  # Not read.
    for key, array in arrays.items():
        wrong = [array[None, ...], array.astype(str), np.full(array.shape, np.nan)]
        if array.ndim:
            wrong.append(array[..., 1:] if "moments" in key or "profile" in key else array[1:])
        for other in wrong:
            path = rewritten(tmp_path / "m.npz", name, lambda a, k=key, o=other: a.update({k: o}))
            with pytest.raises(ValueError, match="damaged"):
                gsp.load_model(path)
                pytest.fail(f"{key} was taken as {other.dtype}{other.shape}")


@pytest.mark.parametrize(
    ("name", "ending", "factor", "cause"),
    [
        ("stations-1", "units.unit", 0, "unit must be positive"),
        ("stations-1", "levels.spread", -1, "spreads must be positive"),
        ("field-1", "L.slot_columns", 1000, "index must be a vertex"),
        ("field-1", "nugget", 0, "must be positive"),
        ("angles-1", "circle.period", 0, "period must be positive"),
    ],
)
def test_values_that_no_fit_gives(name, ending, factor, cause, tmp_path):
    def scale(arrays):
        key = next(key for key in arrays if key.endswith(ending))
        arrays[key] = arrays[key] * factor

    with pytest.raises(ValueError, match=cause):
        gsp.load_model(rewritten(tmp_path / "m.npz", name, scale))
