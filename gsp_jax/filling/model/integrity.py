"""Whether a model that was read from a file is one that a fit could have made.

A part's annotations give its arrays' types and shapes. `_rules` gives what else it must obey.
"""

import functools
import inspect
import typing
from collections.abc import Iterator

import numpy as np
from jaxtyping import ArrayLike, Shaped, jaxtyped

from gsp_jax.filling.model.autoregression import Autoregression, delays
from gsp_jax.filling.model.calibration import Calibration, Network
from gsp_jax.filling.model.chain import Chain
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.doubt import Doubt
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.field import Field, Polynomial
from gsp_jax.filling.model.model import Core, Model, Score, Steps, Submodel
from gsp_jax.filling.model.regression import Regressor, Scaling, inputs_of
from gsp_jax.filling.model.spectrum import JointSpectrum, band_count, windows
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.filling.model.unobserved import Unobserved
from gsp_jax.graphs.sparse import Coarser, SparseLaplacian
from gsp_jax.numerics.arrays import Table

# Far above what a fit chooses. They bound the memory that a file of a few bytes can ask for.
_MOST_DRAWS, _MOST_LAGS, _LONGEST_LAG = 10_000, 64, 1_000_000
_MOST_ROWS = 30_000_000

_OF_SCALARS = (Circle, Score, Polynomial)
_Rules = Iterator[tuple[str, ArrayLike]]  # What must be so, and whether it is.


def validate(model: object) -> Model:
    """Raises a ValueError that names the first thing amiss."""
    if not isinstance(model, Model):
        raise ValueError("it holds no model")
    _validate(model, "model", model.size)
    return model


def _validate(part: object, name: str, size: int) -> None:
    """`size` is what N stands for in its annotations: the stations, the core's, or groups."""
    if type(part) is tuple:
        for number, item in enumerate(part):
            _validate(item, f"{name}.{number}", size)
        return
    if isinstance(part, np.ndarray | str | int | float | None):
        return
    if isinstance(part, Submodel):
        size = np.size(part.constant)
    if isinstance(part, Core | Coarser):
        size = len(part.stations if isinstance(part, Core) else part.mass)
    fields = {field: getattr(part, field) for field in inspect.signature(type(part)).parameters}
    hints = typing.get_type_hints(type(part))
    with jaxtyped("context"):
        isinstance(np.broadcast_to(0, size), Shaped[np.ndarray, " N"])  # type: ignore[arg-type]
        for field, value in fields.items():
            if not _fits(value, hints[field]) or (isinstance(part, _OF_SCALARS) and np.ndim(value)):
                raise ValueError(f"{name}.{field} has the wrong type or shape")
    for field, value in fields.items():
        may_be_infinite = field in ("low", "high", "familiar") and not isinstance(part, Network)
        if isinstance(value, np.ndarray | float) and not np.all(
            np.isfinite(value) | (may_be_infinite & np.isinf(value))
        ):
            raise ValueError(f"{name}.{field} holds NaN or infinity")
        inner = _core_size(part) if isinstance(part, Submodel) and field == "unobserved" else size
        _validate(value, f"{name}.{field}", inner)
    for rule, holds in _rules(part):
        if not np.all(holds):
            raise ValueError(f"in {name}, {rule}")


def _fits(value: object, hint: typing.Any) -> bool:
    """An array in a file is NumPy's, whichever kind its annotation names."""
    arguments = typing.get_args(hint)
    if hasattr(hint, "dim_str"):
        return isinstance(value, hint.dtype[np.ndarray, hint.dim_str])
    if typing.get_origin(hint) is tuple:
        return type(value) is tuple and all(_fits(item, arguments[0]) for item in value)
    if arguments:
        return any(_fits(value, option) for option in arguments)
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biuf":
        return False
    return isinstance(value, int | float if hint is float else hint)


def _core_size(submodel: Submodel) -> int:
    return 0 if submodel.core is None else len(submodel.core.stations)


def _are_below(indices: Table, size: int) -> Table:
    return (indices >= 0) & (indices < size)


@functools.singledispatch
def _rules(part: object) -> _Rules:
    yield from ()


@_rules.register
def _(model: Model) -> _Rules:
    regressor, variables = model.regressor, len(model.circles)
    real = sum(1 if circle is None else 2 for circle in model.circles)
    series = real + (regressor.level.shape[1] if regressor else 0)
    yield "each variable needs a score", 0 < variables == len(model.scores)
    yield "each series needs one group", sorted(sum(model.groups, ())) == list(range(series))
    yield (
        "each group needs a submodel of its size",
        [len(group) * model.size for group in model.groups] == [c.size for c in model.submodels],
    )
    yield (
        "the regressor must fit the covariates",
        regressor is None
        or _are_below(np.array(regressor.used), model.covariate_count + len(regressor.helpers)),
    )
    yield (
        "each helper must be a series",
        all(0 <= h < real for h in regressor.helpers) if regressor else True,
    )
    yield (
        "each station needs a place, or none does",
        model.labels is None or np.shape(model.labels.places) in ((0,), (model.size, 2)),
    )
    yield (
        "each station needs a name",
        model.labels is None or len(model.labels.stations) == model.size,
    )


@_rules.register
def _(submodel: Submodel) -> _Rules:
    parts = [part.stations for part in (submodel.core, submodel.unobserved) if part is not None]
    numbered = np.concatenate([[], *parts])
    yield (
        "no station may be numbered twice, or beyond the last",
        len(set(numbered)) == len(numbered) and _are_below(numbered, submodel.size).all(),
    )


@_rules.register
def _(core: Core) -> _Rules:
    yield "there must be one to three members", len(core.members) in (1, 2, 3)
    yield (
        "each member after the first needs a share",
        all(len(c.adjustments.shares) == max(len(core.members) - 1, 1) for c in core.calibrations),
    )
    yield (
        "each series needs some columns, and a calibration",
        len(core.ends) == len(core.calibrations)
        and all(core.series)
        and core.ends[-1] == len(core.stations),
    )
    yield "the usual step must be positive", core.usual_step > 0
    yield "the usual energy must be positive", core.usual_energy is None or core.usual_energy > 0
    yield "the count of draws must be modest", 0 <= core.gaussian_draws <= _MOST_DRAWS
    yield (
        "the periods must be positive and modest",
        all(0 < p <= _LONGEST_LAG for p in core.periods),
    )
    yield (
        "a network needs neighbours",
        core.neighbours is not None or not any(c.network for c in core.calibrations),
    )


@_rules.register
def _(units: Units) -> _Rules:
    yield "the unit must be positive", units.unit > 0
    yield "the bounds must be in order", units.low <= units.high


@_rules.register
def _(doubt: Doubt) -> _Rules:
    yield "no variance may be negative", np.array(doubt) >= 0


@_rules.register
def _(prior: JointSpectrum) -> _Rules:
    yield "the history must be of modest length", 0 < prior.period <= prior.rows <= _MOST_ROWS
    yield "each band needs its whitener", len(prior.whiteners) == band_count(prior.rows)
    knots = [weights.shape[1] for weights in windows(prior.rows, prior.period)]
    yield "each window needs its height", knots == [len(prior.smooth), len(prior.comb)]
    yield "the spectra must be positive", np.all(prior.smooth > 0) and np.all(prior.comb > 0)
    yield "the whiteners must be invertible", np.linalg.slogdet(prior.whiteners).sign != 0


@_rules.register
def _(regressor: Regressor) -> _Rules:
    weights = regressor.weights
    yield (
        "the period and the stretch must be modest",
        0 < regressor.period <= _LONGEST_LAG and 0 <= regressor.stretch <= _MOST_ROWS,
    )
    yield "there must be several networks", weights.first.ndim == 3 and len(weights.first) > 1
    some = np.zeros((1, 1, len(regressor.covariates.centre)), np.float32)
    inputs = inputs_of(some, np.zeros(1, int), 0, regressor.ordered, regressor.period).shape[-1]
    yield (
        "each input needs its weights",
        inputs == len(regressor.inputs.centre) == weights.first.shape[1],
    )
    yield (
        "each covariate needs its scaling",
        len(regressor.used) == len(regressor.covariates.centre),
    )
    yield "each target needs its weights", weights.last.shape[-1] == regressor.level.shape[1]


@_rules.register
def _(scaling: Scaling) -> _Rules:
    yield "the spreads must be positive", scaling.spread > 0


@_rules.register
def _(chain: Chain) -> _Rules:
    yield "the precision must be positive", (chain.constant > 0) & (chain.linear >= 0)


@_rules.register
def _(levels: Levels) -> _Rules:
    yield "the spreads must be positive", levels.spread > 0
    yield "the profile needs a row", len(levels.profile) > 0


@_rules.register
def _(unobserved: Unobserved) -> _Rules:
    yield (
        "no variance may be negative",
        (unobserved.level_variance >= 0) & (unobserved.anomaly_variance >= 0),
    )
    yield "the memory must be a correlation", np.abs(unobserved.memory) <= 1


@_rules.register
def _(prior: Autoregression) -> _Rules:
    lags = prior.lags
    yield (
        "the lags must be positive and modest",
        len(lags) <= _MOST_LAGS and all(0 < lag <= _LONGEST_LAG for lag in lags),
    )
    yield "each lag needs its coefficients", len(prior.own) == len(lags)
    yield "each delay needs its echo", not lags or len(prior.echoes) == len(delays(lags))


@_rules.register
def _(prior: Field) -> _Rules:
    yield (
        "the nugget and the capacitance must be positive",
        prior.nugget > 0 and np.all(prior.capacitance > 0),
    )
    yield "the precision must be positive", min(prior.q) >= 0 and max(prior.q) > 0
    yield "the memory must be a correlation", np.abs(prior.memory) < 1


@_rules.register
def _(L: SparseLaplacian) -> _Rules:
    for indices in (L.slot_columns, L.list_rows, L.list_columns, L.order, L.position):
        yield "each index must be a vertex", _are_below(indices, L.shape[0])
    fine = L.shape[0]
    for level in L.coarser:
        yield (
            "each level must fit the last",
            len(level.groups) == fine and _are_below(level.groups, len(level.mass)).all(),
        )
        fine = len(level.mass)


@_rules.register
def _(network: Network) -> _Rules:
    widths = [len(network.centre), *(len(layer.weights) for layer in network.layers)]
    yield (
        "each layer must fit the last",
        len(widths) > 1 and [layer.weights.shape[1] for layer in network.layers] == widths[:-1],
    )
    yield "the spreads must be positive", network.spread > 0


@_rules.register
def _(calibration: Calibration) -> _Rules:
    for deviation in (calibration.typical_deviation, calibration.largest_deviation):
        yield (
            "each deviation must be one positive number",
            np.ndim(deviation) == 0 and np.asarray(deviation) > 0,
        )


@_rules.register
def _(neighbours: Neighbours) -> _Rules:
    yield (
        "each index must be a station",
        _are_below(neighbours.index, neighbours.index.shape[1]),
    )


@_rules.register
def _(circle: Circle) -> _Rules:
    yield "the period must be positive", circle.period > 0


@_rules.register
def _(steps: Steps) -> _Rules:
    yield (
        "the step must be positive, and of a known unit",
        steps.size > 0 and steps.unit in ("", "M", "s", "UTC"),
    )
