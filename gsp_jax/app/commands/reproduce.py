"""`gsp-jax reproduce`."""

import argparse
import csv
from pathlib import Path

import numpy as np

from gsp_jax.app import progress
from gsp_jax.app.extras import install_hint
from gsp_jax.app.outputs import check_outputs, drafts
from gsp_jax.app.paper_table import misses_line, table_lines
from gsp_jax.experiments import sea, sst, synthetic
from gsp_jax.experiments.tables import AS_FITTED, AS_PRINTED, Interpretation, Row, Study
from gsp_jax.numerics.devices import on_host_in_float64

_CSV_FORMAT = 1


def run(options: argparse.Namespace) -> None:
    tables, data = [options.csv] if options.csv else [], getattr(options, "data", None)
    pictures = []
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
        tables.append(options.out / f"{options.study}.csv")
        pictures = [options.out / f"{options.study}_{name}.png" for name in ("kernels", "signals")]
    check_outputs([*tables, *pictures], [data])

    ocean = None
    reading = AS_PRINTED._replace(lowpass=options.lowpass) if options.as_printed else AS_FITTED
    with on_host_in_float64():
        if options.study == "synthetic":
            with progress.bar(total=synthetic.ROUNDS * options.runs, unit="run") as bar:
                study = synthetic.synthetic_study(
                    options.seed, options.nodes, options.runs, reading, bar.update
                )
        else:
            ocean = _own_sea(data, options.variable, options.seed) if data else sea.ostia()
            print(f"Data: {data or sea.CREDIT}.")
            if not data:
                print("It is equatorial, and not the paper's HadISST: compare only the ranking.")
            with progress.bar(total=options.runs, unit="run") as bar:
                study = sst.sst_study(ocean, options.seed, options.runs, reading, bar.update)
    # The files come first: a reader of the table may stop early and close the pipe.
    notes = [f"Wrote {path}" for path in tables]
    for path in tables:
        with drafts(path) as (draft,), draft.open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow((*Row._fields, "format"))
            writer.writerows((*row, _CSV_FORMAT) for row in study.rows)
    if pictures:
        notes.append(_draw(pictures, study, ocean, reading))
    print(*table_lines(study.rows, reading), sep="\n")
    if ocean is None:
        notes.insert(0, misses_line(study.rows, reading))
    print("", *notes, sep="\n")


def _draw(paths: list[Path], study: Study, ocean: sea.Sea | None, reading: Interpretation) -> str:
    try:
        from gsp_jax.app.plots import kernel_figure, signal_figure
    except ModuleNotFoundError as error:
        return f"No pictures: {install_hint(error)}"
    with drafts(*paths) as (kernels, signals):
        kernel_figure(study, reading.lowpass, with_psd=ocean is None).savefig(kernels)
        signal_figure(study, ocean, reading).savefig(signals)
    return f"Wrote {paths[0]} and {paths[1]}"


def _own_sea(path: Path, variable: str | None, seed: int) -> sea.Sea:
    from gsp_jax.app.files.netcdf.variables import open_variable
    from gsp_jax.labelled.axes import find_space, find_time
    from gsp_jax.labelled.readings import MOST_CELLS

    months = sst.MONTHS + sst.HISTORY
    with open_variable(path, variable) as data:
        space = find_space(data, set())
        is_regular = space and len(space.dimensions) == 2 and np.asarray(space.y).ndim == 1
        if not (space and space.geographic and is_regular):
            raise ValueError(f"{path}: {data.name} is not on a latitude–longitude grid")
        time = find_time(data, space, None, True)
        if (length := 1 if time is None else data.sizes[time]) < months:
            raise ValueError(f"{path} has {length} months, and the study needs {months}")
        last = data.isel({time: data[time].to_numpy().argsort()[-months:]})
        if last.size > 2 * MOST_CELLS:
            raise ValueError(f"{path} has over {2 * MOST_CELLS // months:,} cells: coarsen it")
        cube = last.squeeze().transpose(time, *space.dimensions).to_numpy()
        return sea.from_grid(np.asarray(space.y), np.asarray(space.x), cube, seed)
