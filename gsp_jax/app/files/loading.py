"""From a command's options to labelled readings, which then take `fill_labelled`'s path."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gsp_jax.app.files import stations
from gsp_jax.app.files.sheet import Hints, read_sheet
from gsp_jax.app.files.source import Source
from gsp_jax.app.files.tables import TableSource
from gsp_jax.labelled import job
from gsp_jax.labelled.names import key
from gsp_jax.labelled.readings import Layout, Readings
from gsp_jax.learning.faults import Faults
from gsp_jax.learning.fill_codes import find_fill_codes, is_among
from gsp_jax.model.model import Model

_MOST_BYTES = 10**9


class Loaded(NamedTuple):
    source: Source
    readings: Readings
    faults: Faults


def inputs(options: argparse.Namespace) -> list[Path]:
    return [
        path for path in (*options.readings, options.stations, options.edges, options.model) if path
    ]


def load(
    options: argparse.Namespace, treatment: job.Treatment, model: Model | None = None
) -> Loaded:
    """Reads the files, and prints what they hold and how they were understood."""
    labels = None if model is None else model.labels
    places = options.stations and read_sheet(options.stations, Hints(options.encoding))
    edges = options.edges and read_sheet(options.edges, Hints(options.encoding, headed=False))
    known = set(map(key, labels.stations if labels else ()))
    if places:
        known |= stations.candidate_names(places, options)
    if edges:
        known |= set(map(key, edges.cells[:, :2].ravel()))
    source = _source(options, known)
    layout = Layout(
        stations=stations.stations_frame(places, source.names(), options) if places else None,
        edges=stations.edges_frame(edges, source.names()) if edges else None,
        neighbors=options.neighbors,
        ordered=treatment.ordered,
        add_times=options.add_times,
        all_cells=options.all_cells,
        labels=labels,
    )
    readings = job.lay_out(source.table, source.layout(layout))
    _refuse_fill_codes(readings, treatment)
    faults = job.screen(readings, treatment, model)

    gaps = np.isnan(readings.values[readings.given | options.add_times])
    print(
        f"Read {len(gaps):,} rows and {gaps.shape[1]:,} stations, with {gaps.mean():.1%} missing."
    )
    if treatment.ordered:
        print(readings.clock.summary())
    for note in (*source.notes, *readings.notes, *job.remarks(readings, treatment, faults)):
        print(note)
    return Loaded(source, readings, faults)


def _source(options: argparse.Namespace, known: set[str]) -> Source:
    kinds = {_is_netcdf(path) for path in options.readings}
    if len(kinds) > 1:
        raise ValueError("the readings must be all NetCDF or all tables")
    if kinds == {True}:
        from gsp_jax.app.files.netcdf import NetcdfSource  # A table needs no xarray.

        return NetcdfSource(options, known)
    if not (options.stations or options.edges or options.model):
        raise ValueError("a table needs a graph: pass --stations FILE or --edges FILE")
    if (size := sum(path.stat().st_size for path in options.readings)) > _MOST_BYTES:
        raise ValueError(
            f"the files hold {size / 1e6:,.0f} MB, and the limit is {_MOST_BYTES / 1e6:,.0f} MB: "
            "split them by period"
        )
    return TableSource(options, known)


def _is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def _refuse_fill_codes(readings: Readings, treatment: job.Treatment) -> None:
    """A code would be written back as if it were a reading, so the user must say what it is."""
    values = readings.values
    for code in [*values[np.isinf(values)][:1], *find_fill_codes(values)]:
        if not is_among(np.array(code), treatment.genuine):
            raise ValueError(
                f"{readings.where(*np.argwhere(values == code)[0])}: {code:g} looks like a fill "
                f"value; pass --missing {code:g} if it is one, or --genuine {code:g} if it was "
                "measured"
            )
