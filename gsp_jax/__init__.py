"""Recover a signal on a graph from few noisy samples, with error bars.

A signal x on N vertices is seen through K samples y = S*x + η, where * is the conjugate transpose.
`wiener_filter` designs the linear recovery x̃ = WHy with the least mean squared error. `fill` and
`interpolate` learn a prior from readings, and apply the same formula to a table with gaps or to a
map. A number in parentheses, such as (20), is an equation of the paper below.

The examples in this package assume these lines:

    import jax
    import numpy as np
    import pandas as pd
    import gsp_jax as gsp

    np.set_printoptions(precision=3, suppress=True)

A bad argument raises an error that names it. If its value is traced, nothing can be raised, and the
result is NaN instead.

References:
    Hara, Tanaka and Eldar, "Graph signal sampling under stochastic priors".
        https://arxiv.org/abs/2206.00382
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gsp_jax.interface import *  # noqa: F403

    __version__: str
else:

    def __getattr__(name: str) -> object:
        """The library loads when a name is first used, so that `gsp-jax --help` needs no JAX."""
        if name == "__version__":  # pyproject.toml is its one source.
            return importlib.import_module("importlib.metadata").version("gsp-jax")
        interface = importlib.import_module("gsp_jax.interface")
        globals().update({n: getattr(interface, n) for n in (*interface.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module 'gsp_jax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__getattr__("__all__"))
