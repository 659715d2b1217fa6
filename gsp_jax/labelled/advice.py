"""Refusals that say how to go on: in Python by arguments, and in the command by flags."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

MOST_OPTIONS = 6  # A message offers no more than a reader will weigh.


class Option(NamedTuple):
    """One thing that the user could say."""

    name: str
    values: Sequence[object] = ()
    when: str = ""  # Such as "if the rows are not times".


Wording = Callable[[Option], str]

UNORDERED = Option("unordered", when="if the rows are not times")


def as_argument(option: Option) -> str:
    """An option as a caller of `fill_labelled` gives it."""
    match option.name, option.values:
        case "unordered", _:
            return "ordered=False"
        case "where", (column, value):
            return f"only the rows where {column!r} is {value!r}"
        case "ignore", columns:
            return f"the table without the columns {list(columns)}"
        case "timezone", (zone,):
            return f"times after tz_localize({zone!r}, ambiguous='infer')"
        case "name", (column,):
            return f"stations.set_index({column!r})"
        case "circular_of", (variable, turn):
            return f"circular={ {variable: turn} }"
        case "graph", _:
            return "stations= or edges="
        case name, (value,):
            return f"{name}={value!r}"
    return f"{option.name}={list(option.values) or ''}"


class Unsettled(ValueError):
    """A table that cannot be read without the user's word: the cause, and the options."""

    def __init__(self, cause: str, *options: Option) -> None:
        super().__init__(cause, *options)
        self.cause, self.options = cause, options[:MOST_OPTIONS]

    def worded(self, wording: Wording) -> str:
        joint = ", or " if any(option.when for option in self.options) else " or "
        ways = joint.join(f"{wording(option)} {option.when}".strip() for option in self.options)
        return f"{self.cause}; pass {ways}" if ways else self.cause

    def __str__(self) -> str:
        return self.worded(as_argument)
