"""A map's model: a mixture of priors, and the readings that it was fitted to."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from gsp_jax.mapping.calibration import ConformalFactor, VariancePrior
from gsp_jax.mapping.samples import FieldPrior, Samples, Sites
from gsp_jax.mapping.scales import Scale, Scaling
from gsp_jax.priors.places import Frame

if TYPE_CHECKING:
    import pandas as pd


class Located(NamedTuple):
    """Stations or places, in the user's units."""

    xy: Float[np.ndarray, "P 2"]
    fixed: Float[np.ndarray, "P C"]  # The covariates that never change,
    varying: Float[np.ndarray, "T P D"]  # and those that do.

    def some(self, chosen: np.ndarray, rows: np.ndarray | slice = np.s_[:]) -> "Located":
        return Located(self.xy[chosen], self.fixed[chosen], self.varying[:, chosen][rows])


class Record(NamedTuple):
    """Every time has a reading, and so has every station."""

    stations: Located
    table: Float[np.ndarray, "T N"]
    noise: Float[np.ndarray, " N"]  # Each station's error as a deviation, as far as it is known.


class Standards(NamedTuple):
    """What takes the user's units out of coordinates and covariates."""

    frame: Frame
    fixed: Scaling
    varying: Scaling

    def sites(self, at: Located) -> Sites:
        return Sites(
            np.c_[self.frame.points(at.xy), self.fixed(at.fixed)], self.varying(at.varying)
        )

    def samples(self, record: Record, scale: Scale) -> Samples:
        """A known error is taken to the latent scale at its station's mean reading."""
        usual = np.nanmean(record.table, 0)
        noise = scale.to_latent(usual + record.noise) - scale.to_latent(usual)
        return Samples(self.sites(record.stations), scale.to_latent(record.table), noise**2)


class Member(NamedTuple):
    """One prior of the mixture."""

    weight: float  # Its probability, in the law that quantiles and draws follow.
    share: float  # In the estimate.
    scale: Scale
    prior: FieldPrior
    pooling: VariancePrior
    widening: ConformalFactor
    coefficients: Float[np.ndarray, "2 C+D"]  # On the latent scale: their means, and their errors.


class MapLabels(NamedTuple):
    stations: tuple[str, ...]
    times: tuple[str, ...]
    covariates: tuple[str, ...]  # The fixed ones first.
    crs: str  # Of the stations' x and y, if it was stated.
    unread: tuple[str, ...]  # Stations that had no reading, and may have one later;
    unread_sites: Float[np.ndarray, "U 2+C"]  # with their coordinates and fixed covariates.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MapModel:
    """What `fit_map` learned, for `interpolate` and `save_model`. Printed, it is a summary."""

    standards: Standards
    members: tuple[Member, ...]
    bounds: tuple[float, float]
    record: Record
    labels: MapLabels

    def __repr__(self) -> str:
        from gsp_jax.mapping.report import described  # That module needs this one.

        return described(self)

    def left_out(self) -> "pd.DataFrame":
        """Leave-one-out cross-validation of the readings that the model was fitted to.

        Returns:
            A line for each reading, by station, or for several times by time and station. It has
            the `reading`; its `residual`, which is that less its prediction from the other
            stations; and its `z` score, which is the residual over its expected deviation.
        """
        import pandas as pd

        from gsp_jax.mapping.map import Map, Questions  # That module needs this one.

        table, (mean, std) = (
            self.record.table,
            Map.of(self, self.record, Questions()).left_out(of_all=True),
        )
        scores = (table - mean) / np.where(std == 0, np.inf, std)
        columns = {"reading": table, "residual": table - mean, "z": scores}
        index = pd.MultiIndex.from_product(self.labels[1::-1], names=["time", "station"])
        lines = pd.DataFrame({name: a.ravel() for name, a in columns.items()}, index)
        return lines.dropna(subset="reading") if len(table) > 1 else lines.droplevel("time")
