"""The pictures of the demo and of the paper's studies."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from gsp_jax.experiments.demo import Demo
from gsp_jax.experiments.sea import CREDIT, Sea
from gsp_jax.experiments.tables import PAPER_NAMES, Interpretation, Study
from gsp_jax.signals import kernels

_LONGITUDE, _LATITUDE = "longitude (°E)", "latitude (°N)"


def demo_figure(demo: Demo) -> Figure:
    figure = Figure((10, 6.6), dpi=100, layout="constrained")
    axes = figure.subplots(4, sharex=True, sharey=True)
    truth, everywhere = demo.sea.values[-1], np.s_[:]

    def panel(
        ax: Axes, title: str, shown: np.ndarray | slice, values: np.ndarray
    ) -> PathCollection:
        _land(ax, demo.sea)
        ax.set(title=title, ylabel=_LATITUDE)
        north, east = demo.sea.latlon[shown].T
        return ax.scatter(east, north, s=34, c=values[shown], edgecolors="0.3", linewidths=0.3)

    count = len(demo.vertices)
    marks = [
        panel(axes[0], "Sea surface temperature, September 2010", everywhere, truth),
        panel(axes[1], f"The {count} points chosen to be measured", demo.vertices, truth),
        panel(axes[2], "Recovered from those", everywhere, demo.recovered),
        panel(axes[3], "Its standard deviation", everywhere, demo.std),
    ]
    for temperatures in marks[:3]:
        temperatures.set(cmap="RdYlBu_r", clim=(truth.min(), truth.max()))
    marks[3].set_clim(vmin=0)
    axes[-1].set_xlabel(f"{_LONGITUDE}\nData: {CREDIT}")
    figure.colorbar(marks[0], ax=axes[:3], label="°C", aspect=30, pad=0.01)
    figure.colorbar(marks[-1], ax=axes[-1], label="°C", aspect=9, pad=0.01)
    return figure


def kernel_figure(study: Study, lowpass: bool, with_psd: bool) -> Figure:
    figure = Figure((6.5, 4), dpi=100, layout="constrained")
    lam = jnp.asarray(study.eigenvalues, float)
    curves: dict[str, Callable[[Array], Array]] = {
        "sampling, full-band": kernels.FullbandKernel(lowpass=lowpass),
        "sampling, bandlimited": kernels.BandlimitedKernel(round(len(lam) / 4)),
        "reconstruction": kernels.CosineKernel(),
        "smoothness": kernels.SmoothnessKernel(),
    }
    if with_psd:
        curves["PSD"] = kernels.BandpassKernel()
    ax = figure.subplots()
    for label, kernel in curves.items():
        ax.plot(lam, kernel(lam), label=label)
    ax.set(xlabel="graph frequency λ", ylabel="response")
    ax.legend()
    return figure


def signal_figure(study: Study, sea: Sea | None, reading: Interpretation) -> Figure:
    """The original and each recovery, on the original's colour scale."""
    figure, original = Figure((13, 9), dpi=90, layout="constrained"), study.signals["original"]
    axes = figure.subplots(*((3, 4) if sea is None else (6, 2)), sharex=True, sharey=True)
    norm = Normalize(original.min(), original.max())
    edges = study.coordinates[np.argwhere(np.triu(study.adjacency))]
    edges = edges[np.ptp(edges[..., 0], axis=1) < 180]  # One across the map's seam is not drawn.
    for ax, (name, signal) in zip(axes.flat, study.signals.items(), strict=True):
        if sea is not None:
            _land(ax, sea)
        ax.add_collection(LineCollection(list(edges), colors="0.6", linewidths=0.5, zorder=1))
        marks = ax.scatter(
            *study.coordinates.T,
            s=22,
            c=signal,
            cmap="RdYlBu_r",
            norm=norm,
            edgecolors="0.3",
            linewidths=0.2,
            zorder=2,
        )
        if name == "original":
            ax.set_title("Original")
        else:
            error = reading.on_paper_scale(10 * np.log10(np.mean((signal - original) ** 2)))
            ax.set_title(f"{' '.join(PAPER_NAMES[name]).strip()}: {error:.1f}")
    figure.suptitle(f"Recovery from full-band vertex samples, with {reading.scale} of the MSE")
    figure.supxlabel("x" if sea is None else _LONGITUDE)
    figure.supylabel("y" if sea is None else _LATITUDE)
    figure.colorbar(
        marks,
        ax=axes,
        extend="both",
        aspect=40,
        label="signal" if sea is None else "temperature (in the file's unit; OSTIA: °C)",
    )
    return figure


def _land(ax: Axes, sea: Sea) -> None:
    north, east = sea.latitude.argsort(), sea.longitude.argsort()
    land = sea.land[north][:, east]
    ax.pcolormesh(
        sea.longitude[east],
        sea.latitude[north],
        land,
        cmap=ListedColormap(["white", "0.85"]),
        vmin=0,
        vmax=1,
    )
