"""Saved models: those of every released format still open, and bad files are named."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from oracle import assert_close
from tables import L, draw, hide

import gsp_jax as gsp
from gsp_jax.storage import archive
from gsp_jax.storage.schema import KINDS

pytestmark = pytest.mark.usefixtures("float32")
STORED = Path(__file__).parents[1] / "filling" / "stored"


@pytest.mark.parametrize(
    "name", ["stations-1", "stations-2", "variables-2", "field-1", "field-2", "angles-1", "rain-3"]
)
def test_a_stored_model_gives_what_it_gave_when_it_was_saved(name):
    model = gsp.load_model(STORED / f"{name}.npz")
    with np.load(STORED / f"{name}-filled.npz") as then:
        values, std = gsp.fill_with(model, then["readings"], 5, then.get("covariates"))
        assert_close(values, then["values"], 1e-3)
        assert_close(std, then["std"], 2e-2)


def contents(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    return json.loads(arrays.pop("layout").tobytes()), arrays


@pytest.mark.parametrize(
    ("name", "want"),
    [(name, name) for name in ("stations-2", "variables-2", "field-2", "resaved-2")]
    + [("stations-1", "resaved-2")],
)
def test_what_is_written_is_format_2_as_it_was_released(name, want, tmp_path):
    """The release that brought format 2 wrote these files, `resaved-2` from `stations-1`."""
    gsp.save_model(tmp_path / "again.npz", gsp.load_model(STORED / f"{name}.npz"))
    (layout, arrays), (then, stored) = map(
        contents, (tmp_path / "again.npz", STORED / f"{want}.npz")
    )
    assert layout == then
    np.testing.assert_equal(arrays, stored)
    assert all(array.dtype == stored[key].dtype for key, array in arrays.items())


def test_the_stored_files_pin_every_kind_of_part():
    paths = [*STORED.glob("*-2.npz"), Path(__file__).parents[1] / "mapping/stored/map-3.npz"]
    layouts = json.dumps([contents(path)[0] for path in paths])
    assert set(re.findall(r'"kind": "(\w+)"', layouts)) == set(KINDS)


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
    with np.load(STORED / f"{name}.npz") as stored:
        arrays = dict(stored)
    change(arrays)
    np.savez(path, **arrays)
    return path


@pytest.mark.parametrize(
    "name", ["stations-1", "stations-2", "variables-2", "field-1", "field-2", "angles-1"]
)
def test_every_array_is_held_to_its_shape_and_to_numbers(name):
    with np.load(STORED / f"{name}.npz") as stored:
        arrays, version = dict(stored), int(name[-1])
    for key, array in arrays.items():
        if not key.startswith("model") or not array.size or re.search(r"levels\.\d", key):
            continue  # The last are format 1's preconditioner, which is not read.
        wrong = [array[None, ...], array.astype(str), np.full(array.shape, np.nan)]
        if array.ndim:
            is_free = re.search("moments|profile|chain.patterns", key)  # In its first axis.
            wrong.append(array[..., 1:] if is_free else array[1:])
        for other in wrong:
            with pytest.raises(archive._NONSENSE):  # `load_model` reports these as damage.
                archive._model(version, arrays | {key: other})
                pytest.fail(f"{key} was taken as {other.dtype}{other.shape}")


@pytest.mark.parametrize(
    ("name", "ending", "factor", "cause"),
    [
        ("stations-1", "units.unit", 0, "unit must be positive"),
        ("stations-1", "levels.spread", -1, "spread must be positive"),
        ("field-1", "L.slot_columns", 1000, "slot_columns must be a vertex"),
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
