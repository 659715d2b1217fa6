"""What a user should hear before trusting a model's error bars."""

from collections.abc import Callable

import numpy as np

from gsp_jax.filling.model.model import Model

_LOW_COVERAGE, _FEWEST_SCORED = 0.87, 100  # Honest bars fall so low on so many about once in 500.


def of_model(model: Model) -> list[str]:
    score = model.score
    if score.readings < _FEWEST_SCORED or score.coverage >= _LOW_COVERAGE:
        return []
    return [
        f"The 95% bars covered only {score.coverage:.0%} of {score.readings:,.0f} held-out "
        "readings, so the deviations are likely too small."
    ]


def of_readings(
    model: Model, table: np.ndarray, where: Callable[[int, int], str] = "row {}, column {}".format
) -> list[str]:
    """Names new readings that the model holds impossible, or has seen nothing like."""
    if model.circle is not None:
        return []
    component, lines = model.components[0], []
    low, high = (np.asarray(a, table.dtype) for a in (component.units.low, component.units.high))

    def name(strange: np.ndarray, what: Callable[[int], str], effect: str) -> None:
        if len(entries := np.argwhere(strange)):
            row, column = entries[0]
            lines.append(
                f"Readings {what(column)}: {len(entries):,}, such as {table[row, column]:g} at "
                f"{where(row, column)}. {effect}"
            )

    name(
        impossible := (table < low) | (table > high),
        lambda column: f"outside the model's bounds, {low[column]:g} to {high[column]:g}",
        "Estimates stay inside them: fit again, with these readings or other bounds.",
    )
    if component.familiar is not None:
        least, greatest = np.asarray(component.familiar)
        name(
            ((table < least) | (table > greatest)) & ~impossible,
            lambda _: "far outside the model's history",
            "The estimates near them are extrapolated: fit again on readings like these.",
        )
    return lines
