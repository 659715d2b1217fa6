"""What the user has said of the files to read, for every command alike."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple


class Request(NamedTuple):
    """Each field but the last two is a flag of the same name."""

    readings: Sequence[Path]
    stations: Path | None = None
    edges: Path | None = None
    model: Path | None = None
    neighbors: int = 5
    covariate: Sequence[str] = ()
    missing: Sequence[str] = ()
    genuine: Sequence[float] = ()
    where: Sequence[tuple[str, str]] = ()
    unordered: bool = False
    time_format: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    variable: Sequence[str] = ()
    sheet: str | None = None
    header_line: int | None = None
    ignore_column: Sequence[str] = ()
    time_column: Sequence[str] = ()
    station_column: str | None = None
    value_column: Sequence[str] = ()
    name_column: str | None = None
    latitude_column: str | None = None
    longitude_column: str | None = None
    x_column: str | None = None
    y_column: str | None = None
    flag_column: str | None = None
    add_times: bool = False
    all_cells: bool = False
    any_values: bool = False  # As in `Stated`.
    for_map: bool = False

    @classmethod
    def of(cls, flags: object) -> "Request":
        """Takes the fields from parsed flags. Those that the command lacks keep their defaults."""
        return cls(**{name: given for name, given in vars(flags).items() if name in cls._fields})

    def covariate_files(self) -> list[Path]:
        return [path for path in map(Path, self.covariate) if path.suffix and path.is_file()]

    def inputs(self) -> list[Path]:
        others = self.stations, self.edges, self.model, *self.covariate_files()
        return [*self.readings, *filter(None, others)]

    def unused(self, flags: str, reason: str) -> list[str]:
        """A note for each of these flags that was given."""
        given = (f for f in flags.split() if getattr(self, f) not in (self._field_defaults[f], []))
        return [f"--{flag.replace('_', '-')} is not used, since {reason}." for flag in given]
