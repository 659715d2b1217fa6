"""A map's places as a table of points. It answers as a `Grid` does, and needs no xarray."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.labelled.places import Places


class Points(NamedTuple):
    table: pd.DataFrame
    system: Places  # With the points.

    def in_crs(self, crs: str) -> "Points":
        return self._replace(system=self.system.in_crs(crs))

    @property
    def sizes(self) -> dict[str, int]:
        return {"place": len(self.table)}

    def cells(self) -> Places:
        return self.system

    def box(self) -> np.ndarray:
        return np.array([f.reduce(self.system.xy, initial=np.nan) for f in (np.fmin, np.fmax)])

    def wanted(self) -> bool:
        return True

    def flattened(self, layer: Any) -> np.ndarray:
        return np.asarray(layer)

    def covariate(self, name: str, times: pd.Index) -> np.ndarray:
        if name not in self.table.columns:
            raise ValueError(f"the places have no column {name!r}, which is a covariate")
        return self.table[name].to_numpy(float, na_value=np.nan)

    def labels_of(self, zones: Any) -> np.ndarray:
        """Each place's zone, from a column's name or from something like a column."""
        if isinstance(zones, str) and zones not in self.table:
            raise ValueError(f"the places have no column {zones!r} of zones")
        if isinstance(zones, pd.Series) and not zones.index.equals(self.table.index):
            zones = zones.reindex(self.table.index)
        labels = np.asarray(self.table[zones] if isinstance(zones, str) else zones)
        if labels.shape != (len(self.table),):
            raise ValueError(
                f"zones must have a label for each place, not the shape {labels.shape}"
            )
        return labels
