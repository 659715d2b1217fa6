"""Opens the saved models of format 1, so that they fill as they did."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsp_jax.filling.model.calibration import Adjustments, Calibration
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.field import Field
from gsp_jax.filling.model.model import Core, Member, Model, Score, StoredPrior, Submodel
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.filling.model.unobserved import Unobserved
from gsp_jax.graphs.coarsening import coarsened
from gsp_jax.graphs.sparse import SparseLaplacian


def builders(size: int) -> dict[str, Callable[..., object]]:
    """For each kind of part that has changed, what makes one from its fields of format 1."""

    def units(root: int, **shared: np.ndarray) -> Units:
        if any(np.ndim(value) for value in shared.values()):
            raise ValueError("the units have the wrong shape")
        shared["rooted"] = np.array({1: False, 2: True}[root])
        return Units(**{name: np.broadcast_to(value, size) for name, value in shared.items()})

    return {
        "Units": units,
        "Model": _model,
        "Component": _submodel,
        "Outside": Unobserved,
        "Score": functools.partial(Score, covariate_gain=np.array(0.0)),
        "Core": _core,
        "Adjustments": _adjustments,
        "Field": _field,
        "Level": dict,
    }


def _model(
    components: tuple[Submodel, ...], circle: Circle | None, score: Score, **rest: Any
) -> Model:
    """It had one variable."""
    groups = tuple((number,) for number in range(len(components)))
    return Model(components, (circle,), (score,), groups=groups, **rest)


def _submodel(outside: Unobserved | None, **rest: Any) -> Submodel:
    return Submodel(unobserved=outside, **rest)


def _core(
    levels: Levels,
    priors: tuple[StoredPrior, ...],
    draws: int,
    calibration: Calibration,
    **rest: Any,
) -> Core:
    """The priors shared their levels, which were taken for known."""
    members = tuple(Member(prior, levels) for prior in priors)
    return Core(
        members=members,
        doubt=None,
        calibrations=(calibration,),
        ends=(len(rest["stations"]),),
        gaussian_draws=draws,
        **rest,
    )


def _adjustments(second_share: np.ndarray, **rest: np.ndarray) -> Adjustments:
    share, none = np.asarray(second_share), np.zeros_like(second_share)
    new = dict.fromkeys(["disagreement", "surprise_power", "height_slope"], none)
    return Adjustments(share[None], none[None], **new, **rest)


def _field(levels: object, **rest: Any) -> Field:
    """Its levels were the matrices of a preconditioner, which `with_coarser_graphs` replaces."""
    return Field(**rest)


def with_coarser_graphs(model: Model) -> Model:
    def is_graph(part: object) -> bool:
        return isinstance(part, SparseLaplacian)

    def coarsen(part: object) -> object:
        if isinstance(part, SparseLaplacian):
            return dataclasses.replace(part, coarser=coarsened(part))
        return part

    return jax.tree.map(coarsen, model, is_leaf=is_graph)
