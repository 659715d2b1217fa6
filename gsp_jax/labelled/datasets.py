"""Several variables of an xarray Dataset as one table of readings."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from gsp_jax.labelled.arrays import from_array
from gsp_jax.labelled.names import is_listed, listed
from gsp_jax.labelled.readings import Layout, Readings, check_size


def from_dataset(data: xr.Dataset, layout: Layout) -> Readings[xr.Dataset]:
    """Unless they are named, the variables are all that have the most dimensions."""
    beside = [n for n in data.variables if is_listed(n, layout.stated.covariates)]
    numeric = [n for n, a in data.data_vars.items() if a.dtype.kind in "iuf" and n not in beside]
    widest = max((data[name] for name in numeric), key=lambda a: (a.ndim, a.size), default=data)
    names = list(layout.stated.values) or [
        n for n in numeric if set(data[n].dims) == set(widest.dims)
    ]
    if strangers := [name for name in names if name not in numeric]:
        raise ValueError(f"the Dataset has no {listed(strangers)} to fill, only {listed(numeric)}")
    if not names:
        raise ValueError("the Dataset has no variable of numbers to fill")
    readings = joined([data[name] for name in names], [data[name] for name in beside], layout)

    def whole(arrays: list[xr.DataArray]) -> xr.Dataset:
        return xr.Dataset(dict(zip(names, arrays, strict=True)), attrs=data.attrs)

    return readings.restored_by(whole)  # type: ignore[arg-type, return-value]


def joined(
    arrays: Sequence[xr.DataArray], covariates: Sequence[xr.DataArray], layout: Layout
) -> Readings[list[xr.DataArray]]:
    """Joins arrays that share their coordinates. A covariate may lack some of the dimensions."""
    first = arrays[0]
    for array in arrays:
        if set(array.dims) != set(first.dims):
            raise ValueError(
                f"{array.name} lies along {listed(array.dims)}, and {first.name} along "
                f"{listed(first.dims)}: they cannot be filled together"
            )
    anywhere = first  # A grid's cell counts if any of them was measured in it.
    for array in arrays[1:]:
        anywhere = anywhere.fillna(array)
    parts = [from_array(array, layout, anywhere) for array in arrays]
    check_size(len(parts[0].values), len(parts[0].names) * len(parts))

    def spread_over(covariate: xr.DataArray) -> np.ndarray:
        if not set(covariate.dims) <= set(first.dims) or covariate.dtype.kind not in "biuf":
            raise ValueError(
                f"the covariate {covariate.name} must hold numbers along {listed(first.dims)}, or "
                "some of those"
            )
        like = first.copy(
            data=covariate.variable.set_dims(first.sizes).transpose(*first.dims).values
        )
        return from_array(like, layout, anywhere).values

    def each(
        restorers: list[Callable[[np.ndarray], xr.DataArray]],
    ) -> Callable[[np.ndarray], list[xr.DataArray]]:
        count = len(restorers)
        return lambda table: [
            restore(
                table[:, v::count].astype(
                    np.result_type(parts[v].values) if count > 1 else table.dtype
                )
            )
            for v, restore in enumerate(restorers)
        ]

    whole: Readings = parts[0]
    return dataclasses.replace(
        whole,
        values=np.stack([part.values for part in parts], -1).reshape(len(parts[0].values), -1),
        restore=each([part.restore for part in parts]),
        restore_deviation=each([part.restore_deviation or part.restore for part in parts]),
        where=lambda row, column: parts[column % len(parts)].where(row, column // len(parts)),
        valid=[part.valid[0] for part in parts],
        variables=[str(array.name) for array in arrays],
        covariates={str(covariate.name): spread_over(covariate) for covariate in covariates},
    )
