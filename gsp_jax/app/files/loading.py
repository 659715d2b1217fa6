"""From a command's options to readings on a graph, which then take `fill_labelled`'s path."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gsp_jax.app.arguments import as_flag
from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_of
from gsp_jax.app.files.limits import check_bytes
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.app.files.source import Source
from gsp_jax.app.files.tables import TableSource
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.screening.faults import Faults
from gsp_jax.filling.screening.fill_codes import find_fill_codes, is_among
from gsp_jax.labelled import job
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import key
from gsp_jax.labelled.readings import Layout, Readings


class Loaded(NamedTuple):
    source: Source
    readings: Readings
    faults: Faults
    stations: Sheet | None  # The file of --stations, unless that holds the readings too.


def inputs(options: argparse.Namespace) -> list[Path]:
    return [
        path for path in (*options.readings, options.stations, options.edges, options.model) if path
    ]


def load(
    options: argparse.Namespace, treatment: job.Treatment, model: Model | None = None
) -> Loaded:
    """Reads the files, and prints what they hold and how they were understood."""
    labels = None if model is None else model.labels
    is_own = options.stations and any(options.stations.samefile(path) for path in options.readings)
    places = None if is_own else _graph_sheet(options.stations, Hints(options.encoding))
    edges = _graph_sheet(options.edges, Hints(options.encoding, headed=False))
    known = set(map(key, labels.stations if labels else ()))
    if places:
        known |= set(map(key, set(stations.possible_names(places, options).to_numpy().ravel())))
    if edges:
        known |= set(map(key, edges.originals[:, :2].ravel()))
    known.discard("")

    source = _source(options, known)
    print_notes(source.notes)
    located = stations.stations_frame(places, source.names(), options) if places else None
    if is_own or not (places or edges or model):
        located = source.own_stations()
    layout = Layout(
        stations=located,
        edges=stations.edges_frame(edges, source.names()) if edges else None,
        neighbors=options.neighbors,
        ordered=treatment.ordered,
        add_times=options.add_times,
        inside=treatment.inside,
        all_cells=options.all_cells,
        labels=labels,
    )
    readings = job.on_graph(source.lay_out(layout), layout)
    _refuse_fill_codes(readings, treatment)
    faults = job.screen(readings, treatment, model)

    gaps = np.isnan(readings.values[readings.given | options.add_times])
    print(
        f"Read {len(gaps):,} rows and {gaps.shape[1]:,} stations, with {gaps.mean():.1%} missing."
    )
    if treatment.ordered:
        print(readings.clock.summary())
    source.notes += [*readings.notes, *job.remarks(readings, treatment, faults, as_flag)]
    print_notes(source.notes)
    return Loaded(source, readings, faults, places)


def print_notes(notes: list[str]) -> None:
    """Empties the list, so that each is printed once."""
    while notes:
        print(notes.pop(0))


def _graph_sheet(path: Path | None, hints: Hints) -> Sheet | None:
    if path is None:
        return None
    if format_of(path) is Format.NETCDF:
        raise ValueError(f"{path} is NetCDF, and stations and edges are read from tables")
    sheet = read_sheet(path, hints)
    print_notes(sheet.notes)
    return sheet


def _source(options: argparse.Namespace, known: set[str]) -> Source:
    paths = options.readings
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("one file of readings is given twice")
    kinds = {format_of(path) is Format.NETCDF for path in paths}
    if len(kinds) > 1:
        raise ValueError("the readings must be all NetCDF or all tables")
    if kinds == {True}:
        from gsp_jax.app.files.netcdf.source import NetcdfSource  # A table needs no xarray.

        return NetcdfSource(options, known)
    check_bytes("the files of readings", sum(path.stat().st_size for path in paths))
    return TableSource(options, known)


def _refuse_fill_codes(readings: Readings, treatment: job.Treatment) -> None:
    """A code would be written back as if it were a reading, so the user must say what it is."""
    values = readings.values
    for code in [*values[np.isinf(values)][:1], *find_fill_codes(values)]:
        if np.isinf(code) or not is_among(np.array(code), treatment.genuine):
            text = str(values.dtype.type(code)).removesuffix(".0")
            ways = [Option("missing", [text], "if it is one")]
            ways += [Option("genuine", [text], "if it was measured")] * bool(np.isfinite(code))
            where = readings.where(*np.argwhere(values == code)[0])
            raise Unsettled(f"{where}: {text} looks like a fill value", *ways)
