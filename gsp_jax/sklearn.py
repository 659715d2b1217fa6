"""A scikit-learn transformer. `import gsp_jax` does not load it."""

from typing import Self

import numpy as np
from jaxtyping import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gsp_jax.filling.fitting.fit import fit_model
from gsp_jax.filling.history.quantities import Bounds
from gsp_jax.graphs.fourier import Graph
from gsp_jax.labelled.models import fill_with

__all__ = ["GraphImputer"]

_MOST_VARIABLES = 40  # Each pair of them is tried for what one tells of the other.


class GraphImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """`fit_model` and `fill_with` as a step of a `Pipeline`.

    With no graph, each feature is a variable with a scale, a skew and bounds of its own. Over 40
    features, or one that is empty, are taken for stations that are all joined to each other.

    Args:
        L: The features' Laplacian or its basis, if they are one quantity at several stations.
        ordered: Whether samples are evenly spaced times. It is off by default, since scikit-learn
            shuffles and splits them freely. If on, `transform` takes its rows to begin at the same
            phase of any cycle as those of `fit`.
        bounds: The least and the greatest possible reading, or None for either: for all features,
            or with no graph for each.
        circular: For angles, the size of a whole turn: for all features, or with no graph for each.

    Examples:
        >>> from gsp_jax.sklearn import GraphImputer
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(300, 1)) + rng.normal(0, 0.1, (300, 4))
        >>> readings = truth.copy()
        >>> readings[::3, 2] = np.nan
        >>> imputer = GraphImputer().fit(readings)
        >>> print(imputer.transform([[1.0, np.nan, 1.0, 1.0]]).round())
        [[1. 1. 1. 1.]]
    """

    def __init__(
        self,
        L: Graph | None = None,
        ordered: bool = False,
        bounds: Bounds = (None, None),
        circular: float | None = None,
    ) -> None:
        self.L, self.ordered, self.bounds, self.circular = L, ordered, bounds, circular

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        table = self._checked(X, reset=True)
        L, size = self.L, table.shape[1]
        if L is None and size <= _MOST_VARIABLES and not np.isnan(table).all(0).any():
            table = table[:, None]
        elif L is None:
            L = size * np.eye(size) - 1
        self.model_ = fit_model(L, table, self.ordered, self.bounds, self.circular)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        table = self._checked(X, reset=False)
        if not np.isnan(table).any():
            return table
        stacked = table.reshape(len(table), self.model_.size, -1)
        return np.asarray(fill_with(self.model_, stacked).values).reshape(table.shape)

    def _checked(self, X: ArrayLike, reset: bool) -> np.ndarray:
        floats = [np.float64, np.float32]
        return validate_data(
            self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan", copy=True
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
