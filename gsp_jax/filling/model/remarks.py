"""What a user should hear before trusting a model's error bars."""

from collections.abc import Callable

import numpy as np

from gsp_jax.filling.model.model import Model, submodel_of

_LOW_COVERAGE, _FEWEST_SCORED = 0.87, 100  # Honest bars fall so low on so many about once in 500.


def of_model(model: Model) -> list[str]:
    return [
        f"The 95% bars{_of(model, variable)} covered only {score.coverage:.0%} of "
        f"{score.readings:,.0f} held-out readings. The fit has since learned from those "
        "readings, but the deviations may still be too small."
        for variable, score in enumerate(model.scores)
        if score.readings >= _FEWEST_SCORED and score.coverage < _LOW_COVERAGE
    ]


def _of(model: Model, variable: int) -> str:
    if len(model.circles) == 1:
        return ""
    names = model.labels.variables if model.labels else ()
    return f" of {names[variable]!r}" if names else f" of variable {variable}"


def of_readings(model: Model, table: np.ndarray, where: Callable[[int, int], str]) -> list[str]:
    """Names new readings, (T, N, V), that the model holds impossible or has seen nothing like."""
    plain = [variable for variable, circle in enumerate(model.circles) if circle is None]
    return [line for v in plain for line in _of_variable(model, v, table[..., v], where)]


def _of_variable(
    model: Model, variable: int, table: np.ndarray, where: Callable[[int, int], str]
) -> list[str]:
    (submodel, columns), lines = submodel_of(model, variable), []
    units = submodel.units
    low, high = (np.asarray(a, table.dtype)[columns] for a in (units.low, units.high))

    def name(strange: np.ndarray, what: Callable[[int], str], effect: str) -> None:
        if len(entries := np.argwhere(strange)):
            row, column = entries[0]
            lines.append(
                f"Readings{_of(model, variable)} {what(column)}: {len(entries):,}, such as "
                f"{table[row, column]:g} at {where(row, column)}. {effect}"
            )

    name(
        impossible := (table < low) | (table > high),
        lambda column: f"outside the model's bounds, {low[column]:g} to {high[column]:g}",
        "Estimates stay inside them: fit again, with these readings or other bounds.",
    )
    if submodel.familiar is not None:
        least, greatest = np.asarray(submodel.familiar)[:, columns]
        name(
            ((table < least) | (table > greatest)) & ~impossible,
            lambda _: "far outside the model's history",
            "The estimates near them are extrapolated: fit again on readings like these.",
        )
    return lines
