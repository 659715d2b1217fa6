"""The searches that fits share: L-BFGS, and hill climbing along a list of values.

References:
    Lewis and Overton (2013), "Nonsmooth optimization via quasi-Newton methods". Math. Program. 141,
        135–163.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jaxtyping import Array, Float

from gsp_jax.numerics import loops
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.tracing import nan_unless

T = TypeVar("T")
Step = TypeVar("Step")
Named: TypeAlias = dict[str, np.ndarray]

_SUFFICIENT_FALL, _SUFFICIENT_LEVELLING = 1e-4, 0.9  # Wolfe's, as Nocedal and Wright set them.
_NARROW, _LONGEST = 0.1, 1e6  # A line search takes what it has: in such a bracket, or so far out.
_FARTHEST = 4  # Deviations from a prior's mean. Farther out a covariance could be singular.
_MOST_STEPS, _SETTLED = 40, 1e-5  # On the host; the second is a share of the loss.


class Descent(NamedTuple):
    point: Float[Array, " P"]
    value: Float[Array, ""]
    gradient: Float[Array, " P"]
    gain: Float[Array, ""]  # Of the last trial, or 0 if that was not taken.
    direction: Float[Array, " P"]
    lengths: Float[Array, " 3"]  # Of a step: one that is too short, the next to try, one too long.
    memory: optax.OptState
    steps: Array

    @property
    def promise(self) -> Float[Array, ""]:
        """What the next trial would gain if the loss were linear."""
        return -self.lengths[1] * self.gradient @ self.direction


def minimise(
    loss: Callable[[Array], Array], start: Float[Array, " P"], max_steps: int, least_gain: Array
) -> Descent:
    """L-BFGS in a compiled program, until a step gains next to nothing and promises no more.

    The line search is the bisection of Lewis and Overton (2013), which meets the weak Wolfe
    conditions. `optax.lbfgs` would compile the loss three times, and this does it once.

    The point is NaN if the first loss is not finite.
    """
    quasi_newton, zero = optax.scale_by_lbfgs(), jnp.zeros((), start.dtype)
    whole = jnp.array([0, 1, jnp.inf], start.dtype)

    def trial(at: Descent) -> Descent:
        short, length, long = at.lengths
        point = at.point + length * at.direction
        value, gradient = jax.value_and_grad(loss)(point)
        falls = value <= at.value - _SUFFICIENT_FALL * at.promise
        levels = -length * gradient @ at.direction <= _SUFFICIENT_LEVELLING * at.promise
        is_narrow = long - short < _NARROW * long
        ascent, memory = quasi_newton.update(gradient, at.memory, point)
        taken = Descent(
            point, value, gradient, at.value - value, -ascent, whole, memory, at.steps + 1
        )

        short = jnp.where(falls, length, jnp.where(is_narrow, 0, short))
        long = jnp.where(falls, long, length)
        length = jnp.where(long < jnp.inf, (short + long) / 2, 2 * short)
        refused = at._replace(gain=zero, lengths=jnp.stack([short, length, long]))
        is_taken = (at.steps < 0) | falls & (levels | is_narrow | (length > _LONGEST))
        return optax.tree.where(is_taken, taken, refused)

    def unfinished(at: Descent) -> Array:
        return (at.steps < max_steps) & (jnp.maximum(at.gain, at.promise) > least_gain)

    nowhere, memory = jnp.zeros_like(start), quasi_newton.init(start)
    first = Descent(
        start, zero + jnp.inf, nowhere, zero + jnp.inf, nowhere, whole, memory, jnp.array(-1)
    )
    end = loops.while_loop(unfinished, trial, first)
    return end._replace(point=nan_unless(jnp.isfinite(end.value), end.point))


class Hyperprior(NamedTuple):
    """A Gaussian prior on a parameter, which decides when the data are few."""

    mean: Table | float
    deviation: Table | float
    least: float = -np.inf


def posterior_mode(
    loss: Callable[[Named], tuple[float, Named]],
    hyperpriors: Mapping[str, Hyperprior],
    level: float = 1e-5,
    size: float = 1.0,
) -> Named:
    """The parameters of the greatest posterior density, by SciPy's L-BFGS-B on the host.

    Args:
        loss: Minus the log-likelihood, and its gradient.
        beliefs: About each parameter, which has the shape and the type of its mean.

        level: It stops where no slope is over so many nats for a deviation of the prior.
        size: About that of the first slopes. The first step is as long as they are over this, and
            one that ends at the bounds may never leave them.
    """
    means = {name: np.asarray(hyperprior.mean) for name, hyperprior in hyperpriors.items()}
    ends = np.cumsum([mean.size for mean in means.values()])
    centre, width, least = np.hstack(
        [np.broadcast_arrays(np.ravel(b.mean), *b[1:]) for b in hyperpriors.values()]
    )

    def parameters(steps: np.ndarray) -> Named:
        parts = zip(means.items(), np.split(centre + width * steps, ends), strict=False)
        return {name: part.reshape(mean.shape).astype(mean.dtype) for (name, mean), part in parts}

    def objective(steps: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = loss(parameters(steps))
        slope = np.concatenate([np.ravel(slopes[name]) for name in means])
        return (value + steps @ steps / 2) / size, (width * slope + steps) / size

    bounds = scipy.optimize.Bounds(np.maximum((least - centre) / width, -_FARTHEST), _FARTHEST)
    options = {"maxiter": _MOST_STEPS, "ftol": _SETTLED, "gtol": level / size}
    found = scipy.optimize.minimize(
        objective, 0 * centre, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return parameters(found.x)


def climb(
    best: T, steps: Iterable[Step], move: Callable[[T, Step], T], is_better: Callable[[T, T], bool]
) -> T:
    """Takes one step after another, for as long as each is better than the last."""
    for step in steps:
        if not is_better(tried := move(best, step), best):
            break
        best = tried
    return best


def climb_ladder(
    best: T,
    rungs: Sequence[Step],
    here: Step,
    move: Callable[[T, Step], T],
    is_better: Callable[[T, T], bool],
) -> T:
    """Climbs up from the rung `here`, or if that is no better, down."""
    place = rungs.index(here)
    higher = climb(best, rungs[place + 1 :], move, is_better)
    return climb(best, rungs[:place][::-1], move, is_better) if higher is best else higher
