"""Turns a saved model of format 1 into one of format 2, which fills as it did."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gsp_jax.filling.model.model import Model
from gsp_jax.graphs.coarsening import coarsened
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.storage.schema import Part

_RENAMED = {"Component": "Submodel", "Outside": "Unobserved"}
_ADDED: dict[str, dict[str, object]] = {
    "Model": {"regressor": None, "covariate_count": 0},
    "Score": {"covariate_gain": np.array(0.0)},
    "Labels": {"places": (), "variables": (), "covariates": ()},
    "Component": {"familiar": None},
    "Core": {"doubt": None, "usual_energy": None},
    "Autoregression": {"chain": None},
    "SparseLaplacian": {"coarser": (), "is_simple": None},
    "Network": {"stays_within": False},
}


def upgraded(kind: str, old: dict[str, Any], size: int) -> Part:
    """Upgrades one part, whose own parts are upgraded already. `size` counts the stations."""
    new: dict[str, object] = {}
    match kind:
        case "Model":  # It had one variable.
            submodels = old.pop("components")
            new = {
                "submodels": submodels,
                "circles": (old.pop("circle"),),
                "scores": (old.pop("score"),),
                "groups": tuple((number,) for number in range(len(submodels))),
            }
        case "Component":
            new = {"unobserved": old.pop("outside")}
        case "Units":  # All stations shared them.
            old["rooted"] = np.array({1: False, 2: True}[old.pop("root")])
            new = {name: np.broadcast_to(a, (size, *a.shape)) for name, a in old.items()}
        case "Core":  # The priors shared their levels, which were taken for known.
            member = {"levels": old.pop("levels"), "is_linear": False}
            new = {
                "members": tuple(Part("Member", {"prior": a, **member}) for a in old.pop("priors")),
                "calibrations": (old.pop("calibration"),),
                "ends": (len(old["stations"]),),
                "gaussian_draws": old.pop("draws"),
            }
        case "Adjustments":
            old = {name: np.asarray(value) for name, value in old.items()}
            share = old.pop("second_share")
            new = {"shares": share[None], "depth_shares": 0 * share[None]}
            new |= dict.fromkeys(
                ["disagreement", "surprise_power", "height_slope"], np.zeros_like(share)
            )
        case "Field":  # These were a preconditioner's matrices. See `with_coarser_graphs`.
            del old["levels"]
    return Part(_RENAMED.get(kind, kind), old | new | _ADDED.get(kind, {}))


def with_coarser_graphs(model: Model) -> Model:
    """Gives each graph the levels of today's preconditioner, once the graph has been checked."""

    def is_graph(part: object) -> bool:
        return isinstance(part, SparseLaplacian)

    def coarsen(part: Any) -> object:
        return dataclasses.replace(part, coarser=coarsened(part)) if is_graph(part) else part

    return jax.tree.map(coarsen, model, is_leaf=is_graph)
