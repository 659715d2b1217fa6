"""The one loader: from a request to readings on a graph, which then take Python's path."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.arguments import as_flag
from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_of
from gsp_jax.app.files.limits import check_bytes
from gsp_jax.app.files.numbers import refuse_codes
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.app.files.request import Request
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.app.files.source import Source
from gsp_jax.app.files.tables import TableSource
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.screening.faults import Faults
from gsp_jax.labelled import containers, covariates, screening
from gsp_jax.labelled.names import keys_of
from gsp_jax.labelled.readings import Layout, Readings

_OF_EVERY_FILE = "missing unordered time_format timezone decimal encoding"  # Of covariates too.


class Loaded(NamedTuple):
    source: Source
    readings: Readings
    faults: Faults
    stations: Sheet | None  # The file of --stations, unless that holds the readings too.


def load(
    request: Request,
    treatment: screening.Treatment,
    model: Model | None = None,
    of_map: pd.DataFrame | None = None,
) -> Loaded:
    """Reads the files, and prints what they hold and how they were understood.

    The stations of a map's model serve if the files have none. A map's covariates need not be in
    these files, since its places may have them.
    """
    labels = None if model is None else model.labels
    is_own = request.stations and any(request.stations.samefile(path) for path in request.readings)
    places = None if is_own else _graph_sheet(request.stations, Hints(request.encoding))
    edges = _graph_sheet(request.edges, Hints(request.encoding, headed=False))
    known = keys_of(labels.stations if labels else ())
    if of_map is not None:
        known |= keys_of(of_map.index)
    if places:
        known |= keys_of(set(stations.possible_names(places, request).to_numpy().ravel()))
    if edges:
        known |= keys_of(edges.originals[:, :2].ravel())
    known.discard("")

    request = _knowing(request, labels)
    source = _source(request, known, is_placed=places is not None)
    if not places:
        source.notes += request.unused("name_column", "there is no file of stations")
    if request.for_map:
        source.notes += request.unused("edges neighbors", "a map needs no graph")
    print_notes(source.notes)
    located = stations.stations_frame(places, source.names(), request) if places else None
    if is_own or not (places or (edges and not request.for_map) or model):
        located = source.own_stations()
    located = of_map if located is None else located
    layout = Layout(
        stations=located,
        edges=stations.edges_frame(edges, source.names()) if edges else None,
        neighbors=request.neighbors,
        ordered=treatment.ordered,
        add_times=request.add_times,
        inside=treatment.inside,
        all_cells=request.all_cells,
        labels=labels,
    )
    readings = containers.on_graph(source.lay_out(layout), layout)
    may_lack = request.covariate if request.for_map else ()
    _add_covariates(readings, layout, request, places, may_lack)
    covariates.require(readings, may_lack, of_map, may_lack)
    refuse_fill_codes(readings, treatment.genuine)
    for name, values in readings.covariates.items() if request.for_map else ():
        refuse_codes(values, treatment.genuine, f"the stations' {name!r}")
    faults = screening.screen(readings, treatment, model)

    _print_extent(readings, request, treatment.ordered)
    source.notes += [*readings.notes, *screening.remarks(readings, treatment, faults, as_flag)]
    print_notes(source.notes)
    return Loaded(source, readings, faults, places)


def _print_extent(readings: Readings, request: Request, ordered: bool) -> None:
    """Says how many rows and stations were read, how much is missing, and which times they span."""
    gaps = np.isnan(readings.values[readings.given | request.add_times])
    gaps = gaps if readings.absent is None else gaps[:, ~readings.absent]
    size, count = len(readings.names), readings.variable_count
    what = "1 station" if size == 1 else f"{size:,} stations"
    if count > 1:
        what += f", {count} variables"
    if len(gaps) == 1 and request.for_map:
        blank = f" Blank: {gaps.sum():,}." if gaps.any() else ""
        print(f"Read {what}, with one reading each.{blank}")
        return
    print(f"Read {len(gaps):,} rows and {what}, with {gaps.mean():.1%} missing.")
    if ordered:
        print(readings.clock.summary())


def _knowing(request: Request, labels: Labels | None) -> Request:
    """Takes the names of the variables and covariates from a model, unless others are given."""
    if labels is None:
        return request
    known = {"covariate": request.covariate or list(labels.covariates)}
    if not (request.value_column or request.variable):
        is_netcdf = format_of(request.readings[0]) is Format.NETCDF
        known["variable" if is_netcdf else "value_column"] = list(labels.variables)
    return request._replace(**known)  # type: ignore[arg-type]


def _add_covariates(
    readings: Readings,
    layout: Layout,
    request: Request,
    places: Sheet | None,
    may_lack: Sequence[str],
) -> None:
    """Adds the covariates that are in other files, or in columns of the stations' file."""
    files, known = request.covariate_files(), keys_of(readings.names)
    shared = {flag: getattr(request, flag) for flag in _OF_EVERY_FILE.split()}
    for path in files:
        source = _source(Request([path], any_values=True, **shared), known)
        beside = source.lay_out(containers.for_covariates(readings, layout))
        refuse_fill_codes(beside, request.genuine)
        print_notes([f"{path}: {note}" for note in source.notes if "is not used" not in note])
        readings.covariates |= covariates.from_table(readings, beside, path.stem)
    names = [name for name in request.covariate if Path(name) not in files]
    columns = stations.columns_of(places, names, known, request) if places and names else None
    covariates.require(readings, names, columns, may_lack)


def print_notes(notes: list[str]) -> None:
    """Prints the notes and empties the list, so that each is printed once."""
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


def _source(request: Request, known: set[str], is_placed: bool = False) -> Source:
    paths = request.readings
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("one file of readings is given twice")
    kinds = {format_of(path) is Format.NETCDF for path in paths}
    if len(kinds) > 1:
        raise ValueError("the readings must be all NetCDF or all tables")
    if kinds == {True}:
        from gsp_jax.app.files.netcdf.source import NetcdfSource  # A table needs no xarray.

        return NetcdfSource(request, known)
    check_bytes("the files of readings", sum(path.stat().st_size for path in paths))
    return TableSource(request, known, is_placed)


def refuse_fill_codes(readings: Readings, genuine: Sequence[float]) -> None:
    for v, values in enumerate(np.moveaxis(readings.stacked(readings.values), -1, 0)):
        refuse_codes(values, genuine, functools.partial(readings.where_of, v))
