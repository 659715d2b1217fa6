"""From a command's options to readings on a graph, which then take `fill_labelled`'s path."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsp_jax.app.arguments import as_flag
from gsp_jax.app.files import stations
from gsp_jax.app.files.formats import Format, format_of
from gsp_jax.app.files.limits import check_bytes
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.reading import read_sheet
from gsp_jax.app.files.sheet import Sheet
from gsp_jax.app.files.source import Source
from gsp_jax.app.files.tables import TableSource
from gsp_jax.filling.model.model import Labels, Model
from gsp_jax.filling.screening.faults import Faults
from gsp_jax.filling.screening.fill_codes import find_fill_codes, is_among
from gsp_jax.labelled import containers, covariates, screening
from gsp_jax.labelled.advice import Option, Unsettled
from gsp_jax.labelled.names import keys_of
from gsp_jax.labelled.readings import Layout, Readings

# The options that do not hold for a file of covariates.
_OF_THE_READINGS = (
    "time_column",
    "value_column",
    "variable",
    "ignore_column",
    "covariate",
    "where",
)
_OF_THEIR_FILE = ("station_column", "flag_column", "sheet", "header_line", "add_times")


class Loaded(NamedTuple):
    source: Source
    readings: Readings
    faults: Faults
    stations: Sheet | None  # The file of --stations, unless that holds the readings too.


def inputs(options: argparse.Namespace) -> list[Path]:
    others = options.stations, options.edges, options.model, *_covariate_files(options)
    return [*options.readings, *filter(None, others)]


def _covariate_files(options: argparse.Namespace) -> list[Path]:
    return [path for path in map(Path, options.covariate) if path.suffix and path.is_file()]


def load(
    options: argparse.Namespace,
    treatment: screening.Treatment,
    model: Model | None = None,
    may_lack: Sequence[str] = (),
    of_map: pd.DataFrame | None = None,
) -> Loaded:
    """Reads the files, and prints what they hold and how they were understood.

    The stations of a map's model serve if the files have none.
    """
    labels = None if model is None else model.labels
    is_own = options.stations and any(options.stations.samefile(path) for path in options.readings)
    places = None if is_own else _graph_sheet(options.stations, Hints(options.encoding))
    edges = _graph_sheet(options.edges, Hints(options.encoding, headed=False))
    known = keys_of(labels.stations if labels else ())
    if of_map is not None:
        known |= keys_of(of_map.index)
    if places:
        known |= keys_of(set(stations.possible_names(places, options).to_numpy().ravel()))
    if edges:
        known |= keys_of(edges.originals[:, :2].ravel())
    known.discard("")

    options = _knowing(options, labels)
    source = _source(options, known)
    print_notes(source.notes)
    located = stations.stations_frame(places, source.names(), options) if places else None
    if is_own or not (places or edges or model):
        located = source.own_stations()
    located = of_map if located is None else located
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
    readings = containers.on_graph(source.lay_out(layout), layout)
    _add_covariates(readings, layout, options, places, may_lack)
    covariates.require(readings, may_lack, of_map, may_lack)
    refuse_fill_codes(readings, treatment)
    faults = screening.screen(readings, treatment, model)

    gaps = np.isnan(readings.values[readings.given | options.add_times])
    gaps = gaps if readings.absent is None else gaps[:, ~readings.absent]
    size, count = len(readings.names), readings.variable_count
    what = f"{size:,} station{'s' * (size > 1)}" + f", {count} variables" * (count > 1)
    print(f"Read {len(gaps):,} rows and {what}, with {gaps.mean():.1%} missing.")
    if treatment.ordered:
        print(readings.clock.summary())
    source.notes += [*readings.notes, *screening.remarks(readings, treatment, faults, as_flag)]
    print_notes(source.notes)
    return Loaded(source, readings, faults, places)


def _knowing(options: argparse.Namespace, labels: Labels | None) -> argparse.Namespace:
    """A model knows the names of its variables and covariates, unless others are given."""
    if labels is None:
        return options
    known = {"covariate": options.covariate or list(labels.covariates)}
    if not (options.value_column or options.variable):
        is_netcdf = format_of(options.readings[0]) is Format.NETCDF
        known["variable" if is_netcdf else "value_column"] = list(labels.variables)
    return argparse.Namespace(**vars(options) | known)


def _add_covariates(
    readings: Readings,
    layout: Layout,
    options: argparse.Namespace,
    places: Sheet | None,
    may_lack: Sequence[str],
) -> None:
    """Those that the readings' own files do not hold: other files, and the stations' columns."""
    files, known = _covariate_files(options), keys_of(readings.names)
    unsaid: dict[str, object] = {name: [] for name in _OF_THE_READINGS}
    unsaid |= dict.fromkeys(_OF_THEIR_FILE)
    for path in files:
        own = argparse.Namespace(
            **vars(options) | unsaid | {"readings": [path], "any_values": True}
        )
        source = _source(own, known)
        beside = source.lay_out(containers.for_covariates(readings, layout))
        refuse_fill_codes(beside, screening.Treatment(genuine=options.genuine))
        print_notes([f"{path}: {note}" for note in source.notes])
        readings.covariates |= covariates.from_table(readings, beside, path.stem)
    names = [name for name in options.covariate if Path(name) not in files]
    columns = stations.columns_of(places, names, known, options) if places and names else None
    covariates.require(readings, names, columns, may_lack)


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


def refuse_fill_codes(readings: Readings, treatment: screening.Treatment) -> None:
    """A code would be written back as if it were a reading, so the user must say what it is."""
    for v, values in enumerate(np.moveaxis(readings.stacked(readings.values), -1, 0)):
        for code in [*values[np.isinf(values)][:1], *find_fill_codes(values)]:
            if np.isinf(code) or not is_among(np.array(code), treatment.genuine):
                text = str(values.dtype.type(code)).removesuffix(".0")
                ways = [Option("missing", [text], "if it is one")]
                ways += [Option("genuine", [text], "if it was measured")] * bool(np.isfinite(code))
                where = readings.where_of(v, *np.argwhere(values == code)[0])
                raise Unsettled(f"{where}: {text} looks like a fill value", *ways)
