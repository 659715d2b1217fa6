"""Opens the saved models of earlier formats."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax

from gsp_jax.filling.model.model import Model
from gsp_jax.graphs.coarsening import coarsened
from gsp_jax.graphs.sparse import SparseLaplacian

Layout: TypeAlias = "dict[str, Layout] | list[Layout] | str | float | None"


def from_format_1(layout: Layout, build: Callable[[Layout], Model]) -> Model:
    """A field held its preconditioner as matrices. Its graph is coarsened anew in their place."""

    def is_graph(part: object) -> bool:
        return isinstance(part, SparseLaplacian)

    def with_levels(part: object) -> object:
        return (
            dataclasses.replace(part, coarser=coarsened(part))
            if isinstance(part, SparseLaplacian)
            else part
        )

    return jax.tree.map(with_levels, build(_without_levels(layout)), is_leaf=is_graph)


def _without_levels(layout: Layout) -> Layout:
    match layout:
        case {"kind": "Field", "fields": dict(fields)}:
            return {"kind": "Field", "fields": {k: v for k, v in fields.items() if k != "levels"}}
        case dict(parts):
            return {name: _without_levels(part) for name, part in parts.items()}
        case list(items):
            return list(map(_without_levels, items))
    return layout
