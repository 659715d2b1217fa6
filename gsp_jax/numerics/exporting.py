"""What `jax.export` needs: names for our pytrees, and choices that can wait for a batch's size."""

import json
from typing import TypeVar

import jax
import jax.export

T = TypeVar("T")

_NAMED_TUPLES: dict[str, type] = {}


def serialisable(cls: type[T]) -> type[T]:
    """Lets a named tuple, or a registered dataclass, be an argument of a serialised function."""
    name = f"gsp_jax.{cls.__name__}"
    if issubclass(cls, tuple):
        _NAMED_TUPLES[name] = cls
        return jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(_tagged(static)).encode(),
        deserialize_auxdata=lambda text: _untagged(json.loads(text)),
    )


def is_at_least(size: int, least: int) -> bool:
    """Compares a size, to choose between equal methods. A symbolic size is taken for small."""
    return not jax.export.is_symbolic_dim(size) and size >= least


def _tagged(value: object) -> object:
    """JSON has no tuples, so each becomes a list that starts with the name of its type."""
    if not isinstance(value, tuple):
        return value
    return [f"gsp_jax.{type(value).__name__}", *map(_tagged, value)]


def _untagged(value: object) -> object:
    if not isinstance(value, list):
        return value
    items = map(_untagged, value[1:])
    return _NAMED_TUPLES[value[0]](*items) if value[0] in _NAMED_TUPLES else tuple(items)
