"""Says which extra supplies a missing package."""

import shlex
from importlib import metadata

_EXTRAS = {"matplotlib": "plot"}
_EXTRAS |= dict.fromkeys(("geopandas", "pyproj", "rasterio", "rioxarray"), "geo")
_EXTRAS |= dict.fromkeys(
    ("cf_xarray", "charset_normalizer", "netCDF4", "openpyxl", "pandas", "pyarrow", "xarray"),
    "data",
)


def install_hint(error: ModuleNotFoundError) -> str:
    package = (error.name or "").partition(".")[0]
    if package not in _EXTRAS:
        raise error
    extra = _EXTRAS[package]
    # The library itself is on no index, so the hint names the extra's own requirements.
    marked = [line.partition(";") for line in metadata.requires("gsp-jax") or []]
    needs = shlex.join(need.strip() for need, _, marker in marked if f'"{extra}"' in marker)
    return f"{package} is not installed; it is in the {extra} extra: pip install {needs}"
