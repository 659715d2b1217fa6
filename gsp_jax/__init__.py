"""Recover a signal on a graph from few noisy samples, with error bars."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gsp_jax.interface import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """The library loads when a name is first used, so that `gsp-jax --help` needs no JAX."""
        interface = importlib.import_module("gsp_jax.interface")
        globals().update({n: getattr(interface, n) for n in (*interface.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module 'gsp_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__getattr__("__all__"))
