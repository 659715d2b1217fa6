"""Builds a model from what a file holds, if it is one that a fit could have made.

Each field is held to its type in the schema, and each part to the rules that join its fields.
"""

import re
from collections import ChainMap
from collections.abc import Callable, MutableMapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from gsp_jax.filling.model.calibration import Network
from gsp_jax.filling.model.model import Core, Model, Steps, Submodel
from gsp_jax.filling.model.regression import Regressor, inputs_of
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.mapping.model import MapModel
from gsp_jax.priors.places import Matern
from gsp_jax.priors.tables.autoregression import Autoregression, delays
from gsp_jax.priors.tables.field import Field
from gsp_jax.priors.tables.spectrum import JointSpectrum, band_count, windows
from gsp_jax.storage.schema import KINDS, NEW_SWITCHES, SCOPES, Part

# Far above what a fit chooses. They bound the memory that a file of a few bytes can ask for.
_MOST_DRAWS, _MOST_LAGS, _LONGEST_LAG, _MOST_ROWS = 10_000, 64, 1_000_000, 30_000_000

_FIELD = re.compile(r"(?:\((?P<length>\w+)\) (?P<item>.*))|(?P<options>[^,]*)(?:, (?P<must>.*))?")
_ARRAY = re.compile(r"(float|int|bool)\[(.*)\]")
_ARRAY_KINDS = {"float": "f", "int": "iu", "bool": "b"}
_PLAIN: dict[str, type | tuple[type, ...]] = {
    "None": type(None),
    "bool": bool,
    "int": int,
    "float": (int, float),
    "str": str,
}

Sizes: TypeAlias = ChainMap[str, int]  # A part's own, and then those of its scope.
Rules: TypeAlias = dict[str, ArrayLike]  # What must be so, and whether it is.

CONDITIONS: dict[str, Callable[[Any, Sizes], ArrayLike]] = {
    "finite": lambda x, _: abs(x) < np.inf,
    "a number or infinite": lambda x, _: x == x,
    "positive": lambda x, _: (x > 0) & (x < np.inf),
    "finite or NaN": lambda x, _: abs(x) != np.inf,
    "positive or infinite": lambda x, _: x > 0,
    "a half or three halves": lambda x, _: np.isin(x, (0.5, 1.5)),
    "positive and modest": lambda x, _: 0 < x <= _MOST_ROWS,
    "not negative": lambda x, _: (x >= 0) & (x < np.inf),
    "a correlation": lambda x, _: abs(x) <= 1,
    "a vertex": lambda x, sizes: (x >= 0) & (x < sizes["N"]),
    "a column": lambda x, sizes: (x >= 0) & (x < sizes["C"]),
}


def built(stored: object, field_type: str, name: str, sizes: Sizes) -> Any:
    """A stored value as the object that it stands for.

    Raises:
        ValueError: It names the first thing amiss.
    """
    field = _FIELD.fullmatch(field_type)
    assert field is not None
    if (
        field["length"]
        and type(stored) is tuple
        and _agree([field["length"]], [len(stored)], sizes)
    ):
        return tuple(built(a, field["item"], f"{name}.{i}", sizes) for i, a in enumerate(stored))
    if field["length"] or not any(_is(stored, a, sizes) for a in field["options"].split(" | ")):
        raise ValueError(f"{name} has the wrong type or shape")
    if isinstance(stored, Part):
        return _built_part(stored, name, {} if stored.kind in SCOPES else sizes.maps[-1])
    must = field["must"] or "finite"
    if not isinstance(stored, str | None) and not np.all(CONDITIONS[must](stored, sizes)):
        raise ValueError(f"{name} must be {must}")
    return stored


def _built_part(stored: Part, name: str, scope: MutableMapping[str, int]) -> object:
    (cls, types), sizes = KINDS[stored.kind], ChainMap({}, scope)
    fields = NEW_SWITCHES.get(stored.kind, {}) | stored.fields
    if fields.keys() != types.keys():
        raise ValueError(f"{name} must have the fields {', '.join(types)}")
    part = cls(*(built(fields[f], types[f], f"{name}.{f}", sizes) for f in types))
    for rule, holds in _rules(part, sizes).items():
        if not np.all(holds):
            raise ValueError(f"in {name}, {rule}")
    return part


def _is(stored: object, option: str, sizes: Sizes) -> bool:
    if isinstance(stored, Part):
        return stored.kind == option
    if isinstance(stored, np.ndarray) and (array := _ARRAY.fullmatch(option)):
        is_of_kind = stored.dtype.kind in _ARRAY_KINDS[array[1]]
        return is_of_kind and _agree(array[2].split(), list(stored.shape), sizes)
    return isinstance(stored, _PLAIN.get(option, ()))


def _agree(names: list[str], shape: list[int], sizes: Sizes) -> bool:
    """Whether a shape has these sizes. A name that is met for the first time takes its size."""

    def wanted(name: str, size: int) -> int:
        if name.isdigit() or name == "_":
            return size if name == "_" else int(name)
        return sizes.maps[name.isupper()].setdefault(name, size)

    return len(names) == len(shape) and list(map(wanted, names, shape)) == shape


def _rules(part: object, sizes: Sizes) -> Rules:
    match part:
        case Model():
            return _of_model(part) | {
                "there must be `size` stations": sizes.get("S", part.size) == part.size
            }
        case MapModel(standards=(_, fixed, varying), members=members, record=record):
            counts = [len(fixed.centre), len(varying.centre), len(part.labels.covariates)]
            is_read = ~np.isnan(record.table)
            return {
                "the weights must add up to 1": abs(np.sum([m[:2] for m in members], 0) - 1) < 1e-9,
                "each unread station needs a site": part.labels.unread_sites.shape[1]
                == 2 + counts[0],
                "each covariate needs its scaling": counts
                == [sizes["C"], sizes["D"], sum(counts[:2])],
                "each time and station needs a reading": is_read.any(0).all()
                & is_read.any(1).all(),
            }
        case Matern():
            return {"the sills must add up to 1": np.isclose(part.sills.sum(), 1)}
        case Regressor():
            return _of_regressor(part)
        case Steps():
            return {"the unit must be a known one": part.unit in ("", "M", "s", "UTC")}
        case Submodel():
            numbered = [i for a in (part.core, part.unobserved) if a for i in a.stations.tolist()]
            return {
                "the bounds must be in order": part.units.low <= part.units.high,
                "no station may be numbered twice": len(set(numbered)) == len(numbered),
                "unobserved stations need a core": bool(part.core) or not sizes.get("N"),
            }
        case Core():
            return _of_core(part)
        case JointSpectrum():
            if part.period > part.rows:
                return {"the history must hold its cycle": False}
            knots = [weights.shape[1] for weights in windows(part.rows, part.period)]
            return {
                "each band needs its whitener": len(part.whiteners) == band_count(part.rows),
                "each window needs its height": knots == [len(part.smooth), len(part.comb)],
                "the whiteners must be invertible": np.linalg.slogdet(part.whiteners).sign != 0,
            }
        case Autoregression(lags=lags, chain=chain):
            if len(lags) > _MOST_LAGS or max(lags, default=0) > _LONGEST_LAG:
                return {"the lags must be modest": False}
            return {
                "each delay needs its echo": not lags
                or len(part.diagonal_by_delay) == len(delays(lags)),
                "each station and pattern needs a chain": not chain
                or len(chain.linear) == sum(chain.patterns.shape),
            }
        case Field():
            return {"the precision must be definite": np.any(part.q) & (np.abs(part.memory) < 1)}
        case SparseLaplacian(coarser=levels):
            graphs = [part, *(level.L for level in levels)]
            fits = (
                len(level.groups) == fine.shape[0] and level.groups.max() < len(level.mass)
                for fine, level in zip(graphs, levels, strict=False)
            )
            return {"each level must fit the last": all(fits)}
        case Network(layers=layers):
            widths = [len(part.centre), *(len(layer.weights) for layer in layers[:-1])]
            return {"each layer must fit the last": [a.weights.shape[1] for a in layers] == widths}
    return {}


def _of_model(model: Model) -> Rules:
    regressor, places = model.regressor, model.labels.places if model.labels else ()
    real = len(model.circles) + sum(map(bool, model.circles))
    series = real + (regressor.level.shape[1] if regressor else 0)
    offsets = [bool(part.core and part.core.takes_offset) for part in model.submodels]
    columns = [(len(a) - b) * model.size for a, b in zip(model.groups, offsets, strict=True)]
    return {
        "there must be a variable": real > 0,
        "each series needs one group": sorted(sum(model.groups, ())) == list(range(series)),
        "each group needs a submodel of its size": columns == [a.size for a in model.submodels],
        "each station needs a place, or none does": len(places) in (0, model.size),
        "the regressor must fit the covariates and the series": not regressor
        or max(regressor.used) < model.covariate_count + len(regressor.helpers)
        and max(regressor.helpers, default=0) < real,
    }


def _of_regressor(regressor: Regressor) -> Rules:
    (networks, inputs, _), used = regressor.weights.first.shape, len(regressor.used)
    one_entry = np.zeros((1, 1, used), np.float32), np.zeros(1, int)
    made = inputs_of(*one_entry, 0, regressor.ordered, regressor.period).shape[-1]
    return {
        "the stretch must be modest": regressor.stretch <= _MOST_ROWS,
        "each station needs its weights, or all share them": regressor.weights.own_bias.shape[1]
        in (1, len(regressor.level)),
        "there must be several networks": networks > 1,
        "each input needs its weights": made == len(regressor.inputs.centre) == inputs,
        "each covariate needs its scaling": used == len(regressor.covariates.centre),
    }


def _of_core(core: Core) -> Rules:
    shares = {len(calibration.adjustments.shares) for calibration in core.calibrations}
    return {
        "there must be one to three members": len(core.members) in (1, 2, 3),
        "each member after the first needs a share": shares == {max(len(core.members) - 1, 1)},
        "each profile needs a row": all(len(member.levels.profile) for member in core.members),
        "each series needs some columns": all(core.series) and core.ends[-1] == len(core.stations),
        "the count of draws must be modest": core.gaussian_draws <= _MOST_DRAWS,
        "the periods must be modest": max(core.periods, default=0) <= _LONGEST_LAG,
        "a network needs neighbours": bool(core.neighbours)
        or not any(calibration.network for calibration in core.calibrations),
    }
