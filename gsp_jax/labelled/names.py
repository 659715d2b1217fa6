"""Stations are matched by name, whatever saving a file has done to it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

FORMULA = re.compile(r"[=+\-@\t\r]")
"""How a cell begins if a spreadsheet would run it."""


def folded(text: str) -> str:
    """Text without its case or its spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def key(name: object) -> str:
    """A name without its case, its spacing, the guard on a formula, or the .0 of a float."""
    text = folded(name.decode() if isinstance(name, bytes) else str(name))
    if text.endswith(".0") and text[:-2].isdigit():
        return text[:-2]
    return text[1:] if text[:1] == "'" and FORMULA.match(text, 1) else text


def keys_of(names: Iterable[object]) -> set[str]:
    return set(map(key, names))


def positions(names: Iterable[object]) -> dict[str, int]:
    """Maps each name's key to its position."""
    return {key(name): place for place, name in enumerate(names)}


def is_listed(name: object, names: Iterable[object]) -> bool:
    return key(name) in map(key, names)


def word(heading: object) -> str:
    """A heading without accents, punctuation or a unit in brackets."""
    plain = unicodedata.normalize("NFKD", re.sub(r"[(\[].*", "", key(heading)))
    return re.sub(r"[^a-z0-9]", "", plain)


def words(heading: object) -> list[str]:
    """The parts of a heading such as site_name or SiteName, each as `word` leaves it."""
    return [word(part) for part in re.split(r"[\W_\d]+|(?<=[a-z])(?=[A-Z])", str(heading))]


def find_heading(headings: Iterable[object], usual: str) -> int | None:
    """The position of the first of the usual words that is a heading."""
    words = [word(heading) for heading in headings]
    return next((words.index(w) for w in usual.split() if w in words), None)


class Coordinates(NamedTuple):
    columns: tuple[int, int]  # Longitude and latitude, or x and y.
    geographic: bool


def coordinate_headings(headings: Sequence[object]) -> Coordinates | None:
    """Finds the columns of coordinates. Latitude and longitude are preferred to x and y."""
    for usual, geographic in (((LONGITUDE, LATITUDE), True), ((X, Y), False)):
        x, y = (find_heading(headings, names) for names in usual)
        if x is not None and y is not None:
            return Coordinates((x, y), geographic)
    return None


def repeated(names: Iterable[object]) -> int | None:
    """The position of the first name that has come before."""
    first: dict[str, int] = {}
    return next((i for i, name in enumerate(names) if first.setdefault(key(name), i) != i), None)


def listed(names: Sequence[object], most: int = 8) -> str:
    """Quotes the first few names for a message, and counts the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + rest


# The usual headings, as `word` leaves them.
TIME = "datetime timestamp date time datum fecha data zeit tijd day month year"
TOTALS = "total totals sum summe mean average avg mittel mittelwert moyenne promedio"
STATION = "station stationid stationname sensor sensorid site siteid numersta node id name"
NAME = "station stationid id code name stationname sensor site numero nom"
VALUE = "value reading valeur wert valor"
LATITUDE = "latitude lat latdeg latitudedeg breite breitengrad latitud"
LONGITUDE = "longitude lon long lng londeg longitudedeg lange langengrad longitud"
X, Y = "x easting east rechtswert xm utmx", "y northing north hochwert ym utmy"
SOURCE = "source from start u a node1 station1 stationa"
TARGET = "target to end v b node2 station2 stationb"
WEIGHT = "weight w strength"
PARAMETER = (
    "parameter parametername parametercode parametercd param variable variablename element "
    "quantity pollutant airpollutant component species measurand measure metric datatype "
    "characteristicname messgrosse parametre polluant parametro grootheid"
)
UNIT = (
    "unit units unitname uom unitofmeasure unitsofmeasure unitofmeasurement einheit unite unidad "
    "unita eenheid"
)
QUANTITY = f"{PARAMETER} {UNIT}"

# What a word of a heading may say of a column. The first prevails.
QUALITY = re.compile(
    r".*(qual|kval|kwal|calidad|flag|valid|approv|verif|status|statut|estado|grade|certain|confid"
    r"|provis|check|remark|comment|note|attribut|method|source|origin|coverage|capture|complete).*"
    r"|q[acnf]?|qaqc|n|count|obs|samples|hours|measured|observed|error|std|sd|symbol"
)
DESCRIPTION = re.compile(
    "|".join(f"{STATION} {NAME} {LATITUDE} {LONGITUDE} {X} {Y} {QUANTITY}".split())
    + "|elev|elevation|alt|altitude|height|depth|hohe|label|location|place|address|town|city|county"
    "|district|municipality|region|province|state|country|zone|area|basin|catchment|river|network"
    "|agency|operator|owner|timezone|tz"
)
