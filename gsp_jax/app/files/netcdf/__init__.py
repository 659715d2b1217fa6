"""NetCDF files. One library has a file open at a time: xarray and netCDF4 together can crash."""

import warnings

with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # About NumPy's ABI.
    import netCDF4

__all__ = ["netCDF4"]
