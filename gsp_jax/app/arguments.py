"""The commands and their flags."""

import argparse
import math
import re
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import NoReturn, TypeAlias, TypeVar

from gsp_jax.labelled.advice import Option

T = TypeVar("T")

_SIGNED = ("--missing", "--genuine")  # These take a value such as -999 as a word of its own.
_COLUMNS = ("time", "station", "value", "name", "ignore", "flag")
_NUMBERS = re.compile(r"(?i)([^=/]+=)?([-+0-9.e,:]|inf|none)*")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"gsp-jax: error: {message} (see {self.prog} --help)\n")


_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    return build_parser().parse_args(_attached(arguments))


def as_flag(option: Option) -> str:
    """An option as it is typed, with the shell's quotes."""
    values = [str(value) for value in option.values]
    match option.name, values:
        case "graph", _:
            return "--stations FILE or --edges FILE"
        case "where", (column, value):
            return f"--where {shlex.quote(f'{column}={value}')}"
        case "circular_of", (variable, turn):
            return f"--circular {shlex.quote(f'{variable}={turn}')}"
        case "projected", (x, y):
            return f"--x-column {shlex.quote(x)} --y-column {shlex.quote(y)}"
        case "time_format", (form,):
            return f"--time-format '{form}'"
    flag = f"--{option.name.replace('_', '-')}{'-column' * (option.name in _COLUMNS)}"
    joints = ["=" if v[:1] == "-" and flag not in _SIGNED else " " for v in values]
    return (
        " ".join(f"{flag}{j}{shlex.quote(v)}" for j, v in zip(joints, values, strict=True)) or flag
    )


def _attached(arguments: Sequence[str]) -> list[str]:
    """Joins values to flags, lest argparse take -1e30 for a flag and a file for a value."""
    words, result = deque(arguments), []

    def following(accept: Callable[[str], object], most: int = 1000) -> list[str]:
        taken: list[str] = []
        while words and len(taken) < most and not words[0].startswith("--") and accept(words[0]):
            taken.append(words.popleft())
        return taken

    while words:
        flag, values = words.popleft(), []
        if flag in _SIGNED:
            values = following(bool, 1)
        elif flag == "--time-column":
            values = following(bool, 1) + following(lambda word: not Path(word).exists())
        elif flag in ("--bounds", "--quantiles", "--above", "--circular", "--extent"):
            if numbers := ",".join(following(_NUMBERS.fullmatch)):
                values = [numbers]
            elif flag == "--circular":
                values = ["360"]
        result += [f"{flag}={value}" for value in values] or [flag]
    return result


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="gsp-jax",
        description="Recover signals on graphs, with error bars.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=metadata.version("gsp-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    for add in (_add_fill, _add_map, _add_place, _add_demo, _add_reproduce):
        add(commands)
    return parser


def _add_fill(commands: _Commands) -> None:
    fill = _command(
        commands,
        "fill",
        "Fill the gaps in a table of readings, with standard deviations.",
        "fill readings.csv --stations stations.csv --out filled.csv",
        "fill raw/*.txt --stations stations.csv --value-column t --missing mq --out filled.csv",
        "fill air.csv --value-column pm25 --value-column no2 --covariate wind --out filled.csv",
        "fill sst.nc --missing -1000 --out filled.nc --plot filled.png",
    )
    fill.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="the filled table; deviations go to FILE_std, or in NetCDF to a variable NAME_std",
    )
    fill.add_argument(
        "--add-times", action="store_true", help="also write times that the table skips"
    )
    _filling(fill)
    _reading(fill)


def _add_map(commands: _Commands) -> None:
    chart = _command(
        commands,
        "map",
        "Estimate the readings at any places, with standard deviations.",
        "map rain.csv --stations gauges.csv --resolution 0.01 --out rain.nc --plot rain.png",
        "map soils.csv --value-column zinc --places dem.tif --covariate elevation --out zinc.tif",
    )
    add = chart.add_argument
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help="NetCDF, GeoTIFF, GIS points or a table",
    )
    add("--places", type=Path, metavar="FILE", help="points, or a NetCDF or GeoTIFF grid")
    add(
        "--resolution",
        type=float,
        metavar="SIZE",
        help="of a grid around the stations, in their unit",
    )
    add("--name", help="of the map in its files (default: that of the readings)")
    add("--units", help="of the readings, such as mm, for NetCDF and GeoTIFF")
    add("--extent", type=_extent, metavar="W,S,E,N", help="the outer edges of that grid")
    add("--mask", type=Path, metavar="FILE", help="polygons; places outside them stay empty")
    add(
        "--max-distance",
        type=float,
        metavar="LENGTH",
        help="places farther from every station stay empty: in km, or in the unit of x and y",
    )
    _places(chart)
    add("--bounds", type=_bounds, default=(None, None), metavar="LOW,HIGH", help="such as 0,100")
    add(
        "--zones",
        metavar="NAME",
        help="polygons, a raster, or a column of the places; the means go to FILE_zones.csv",
    )
    add(
        "--above",
        type=_thresholds,
        default=[],
        metavar="LEVEL,LEVEL",
        help="also write the probability of exceeding each, as NAME_above10 and so on",
    )
    add(
        "--no-nugget",
        action="store_true",
        help="give the errors of the field itself, and not those of a new reading",
    )
    add("--save-model", type=Path, metavar="FILE", help="keep what was learned")
    _extras(chart)
    _reading(chart)


def _places(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME",
        help="a column or a variable of the places, or a raster as [NAME=]FILE[:BAND]; repeatable",
    )
    parser.add_argument(
        "--crs",
        metavar="NAME",
        help="of any x and y that state none, and of --resolution, such as EPSG:2056",
    )
    parser.add_argument(
        "--noise",
        type=_number_or_name,
        metavar="NAME",
        help="the standard deviation of each station's own error: a column, or a number",
    )
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="a map's saved model, in place of a fit"
    )


def _add_place(commands: _Commands) -> None:
    place = _command(
        commands,
        "place",
        "Choose the stations that best stand in for all.",
        "place readings.csv --stations stations.csv --count 12",
        "place flow.csv --edges pipes.csv --count 5 --keep 007,012 --exclude 031 --plot plan.png",
        "place readings.csv --stations stations.csv --cost-column price --budget 5000 --refine",
    )
    place.add_argument(
        "--count", type=_integer(1), help="how many to add to those kept; with --budget, the most"
    )
    place.add_argument("--refine", action="store_true", help="swap picks for a better whole set")
    place.add_argument("--budget", type=float, help="the most that the added stations may cost")
    place.add_argument("--cost-column", metavar="NAME", help="of --stations: what each one costs")
    for flag, meaning in (
        ("--keep", "stations that stay in any case"),
        ("--exclude", "stations never to choose"),
    ):
        place.add_argument(
            flag, action="extend", nargs="+", default=[], metavar="NAME", help=meaning
        )
    place.add_argument(
        "--candidates",
        type=Path,
        metavar="FILE",
        help="choose new sites among these places, as map takes them",
    )
    _places(place)
    place.add_argument("--out", type=Path, metavar="FILE", help="write the plan as a table")
    place.set_defaults(bounds=(None, None))
    _reading(place)


def _add_demo(commands: _Commands) -> None:
    demo = _command(
        commands,
        "demo",
        "Recover real sea temperatures from a quarter of the points.",
        "demo --plot sea.png",
    )
    demo.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="the picture (default: demo.png, if matplotlib is installed)",
    )
    _seed(demo)


def _add_reproduce(commands: _Commands) -> None:
    reproduce = _command(
        commands,
        "reproduce",
        "Rerun a study from the paper.",
        "reproduce synthetic",
        "reproduce sst",
    )
    studies = reproduce.add_subparsers(dest="study", required=True)
    synthetic = _command(
        studies,
        "synthetic",
        "Table II: random signals on three graphs.",
        "reproduce synthetic --runs 100 --out results",
    )
    synthetic.add_argument(
        "--nodes",
        type=_integer(16, 4096),
        default=256,
        help="vertices in each graph (default: 256)",
    )
    sst = _command(
        studies,
        "sst",
        "Table III: sea surface temperatures.",
        "reproduce sst --data HadISST_sst.nc --out results",
    )
    sst.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="monthly NetCDF (default: the embedded OSTIA data)",
    )
    sst.add_argument(
        "--variable", metavar="NAME", help="the variable to read, if there are several"
    )
    for study in (synthetic, sst):
        study.add_argument(
            "--runs", type=_integer(1), default=20, help="random draws in each cell (default: 20)"
        )
        study.add_argument(
            "--as-printed",
            action="store_true",
            help="take the paper's settings literally, and not as they fit its figures",
        )
        study.add_argument(
            "--lowpass",
            action="store_true",
            help="with --as-printed, keep the default's reading of the full-band kernel",
        )
        study.add_argument("--csv", type=Path, metavar="FILE", help="write the table")
        study.add_argument(
            "--out", type=Path, metavar="FOLDER", help="write the table and the pictures"
        )
        _seed(study)


def _command(commands: _Commands, name: str, summary: str, *examples: str) -> _Parser:
    epilog = "examples:\n" + "\n".join(f"  gsp-jax {example}" for example in examples)
    return commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _filling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the quantities").add_argument
    add(
        "--bounds",
        action="append",
        type=_of_variable(_bounds),
        default=[],
        metavar="LOW,HIGH",
        help="such as 0,100 or 0, or ,100; for one of several variables, NAME=0,100",
    )
    add(
        "--circular",
        action="append",
        type=_of_variable(float),
        default=[],
        metavar="TURN",
        help="the readings are angles (default turn: 360); for one of several variables, NAME=360",
    )
    add(
        "--covariate",
        action="append",
        default=[],
        metavar="NAME",
        help="a column, a variable or another file that may explain the readings; repeatable",
    )
    add = parser.add_argument_group("what to write").add_argument
    add("--max-gap", type=_integer(0), metavar="STEPS", help="leave longer gaps empty")
    add(
        "--inside", action="store_true", help="fill only between a station's first and last reading"
    )
    add("--flag-column", metavar="NAME", help="of a long table: it says 'filled' beside estimates")
    add("--all-cells", action="store_true", help="fill a grid's never measured cells too")
    add("--replace-suspect", action="store_true", help="fill spikes and stuck runs too")
    _extras(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--save-model", type=Path, metavar="FILE", help="keep what was learned")
    add(
        "--model",
        type=Path,
        metavar="FILE",
        help="use a saved model, in place of a fit and a graph",
    )


def _extras(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("more than the mean").add_argument
    add(
        "--quantiles",
        type=_probabilities,
        default=[],
        metavar="Q,Q",
        help="also write FILE_q0.05 and so on",
    )
    add(
        "--draws",
        type=_integer(0, 1000),
        default=0,
        metavar="COUNT",
        help="also write plausible results, FILE_draw1 and so on",
    )
    _seed(parser)


def _of_variable(parse: Callable[[str], T]) -> Callable[[str], tuple[str, T]]:
    """Makes a parser of NAME=VALUE. A bare VALUE holds for all variables, and has an empty name."""

    def setting(text: str) -> tuple[str, T]:
        name, _, value = text.rpartition("=")
        return name, parse(value)

    return setting


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (
            None if side.lower() in ("", "none", "-") else float(side)
            for side in re.split("[,:]", text)
        )
    except ValueError:
        raise argparse.ArgumentTypeError(
            "must be LOW,HIGH, of which either may be left out"
        ) from None
    return low, high


def _extent(text: str) -> list[float]:
    edges = list(map(float, text.split(",")))
    if len(edges) != 4 or not all(0 < b - a < math.inf for a, b in (edges[::2], edges[1::2])):
        raise argparse.ArgumentTypeError("must be WEST,SOUTH,EAST,NORTH, with each pair in order")
    return edges


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("must be COLUMN=VALUE, as in parameter=no2")
    return column.strip(), value.strip()


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _thresholds(text: str) -> list[float]:
    values = sorted({float(part) for part in text.split(",")})
    if not all(map(math.isfinite, values)):
        raise argparse.ArgumentTypeError("must be finite numbers")
    return values


def _probabilities(text: str) -> list[float]:
    values = sorted({float(part) for part in text.split(",")})
    if not all(0 < value < 1 for value in values):
        raise argparse.ArgumentTypeError("must lie between 0 and 1: 0.975, not 97.5")
    return values


def _reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "readings",
        type=Path,
        nargs="+",
        help="wide or long tables (text, Excel, Parquet), or NetCDF files",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the result")
    graph = parser.add_argument_group(
        "the graph (optional, unless a station has no reading)"
    ).add_argument
    graph(
        "--stations",
        type=Path,
        metavar="FILE",
        help="a table of names with latitude and longitude, or x and y",
    )
    graph("--edges", type=Path, metavar="FILE", help="a table of two names and perhaps a weight")
    graph(
        "--neighbors",
        type=_integer(1),
        default=5,
        help="how many of its nearest each station is joined to (default: 5)",
    )
    add = parser.add_argument_group("reading the files (detected where that is safe)").add_argument
    add(
        "--missing",
        action="append",
        default=[],
        metavar="VALUE",
        help="a word or number that means no reading; repeatable",
    )
    add(
        "--genuine",
        action="append",
        default=[],
        type=float,
        metavar="NUMBER",
        help="a real reading that looks like a fill value",
    )
    add(
        "--where",
        action="append",
        default=[],
        type=_condition,
        metavar="COLUMN=VALUE",
        help="take only such lines, as in parameter=no2; repeatable",
    )
    add("--unordered", action="store_true", help="the rows are not times")
    add("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the readings' decimal mark")
    add("--encoding", metavar="NAME", help="of text that is neither Unicode nor cp1252")
    add(
        "--variable",
        action="append",
        default=[],
        metavar="NAME",
        help="of a NetCDF file, or a long table's parameter; repeatable",
    )
    add("--timezone", metavar="NAME", help="of local times, such as Europe/Berlin")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first)")
    add("--header-line", type=_integer(1), metavar="NUMBER", help="the line of the headings")
    add(
        "--ignore-column",
        action="append",
        default=[],
        metavar="NAME",
        help="a column to copy and not fill; repeatable",
    )
    add(
        "--time-column",
        action="append",
        default=[],
        metavar="NAME",
        help="one or several, from the year down",
    )
    add("--station-column", metavar="NAME", help="in the readings")
    add(
        "--value-column",
        action="append",
        default=[],
        metavar="NAME",
        help="in the readings; repeatable",
    )
    for column in ("name", "latitude", "longitude", "x", "y"):
        add(f"--{column}-column", metavar="NAME", help="in the stations")


def _seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=_integer(0, 2**31 - 1), default=0, help="of the random draws (default: 0)"
    )


def _integer(least: int, most: int = 10**7) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be between {least} and {most:,}")
        return int(text)

    return integer
