"""The information form, by a sparse Cholesky factor of J = Q + SΓη⁻¹S*, for a polynomial Q.

With C = S*Q⁻¹S + Γη the covariance of the samples, the matrix determinant lemma gives

    log det C = log det J − log det Q + log det Γη,

and the error variances are the diagonal of J⁻¹. A noise of 0 is raised to a floor in J, and
iterative refinement takes that floor out of each solution.

References:
    Rue and Held (2005), "Gaussian Markov Random Fields: Theory and Applications".
    Takahashi, Fagan and Chin (1973), "Formation of a sparse bus impedance matrix and its
        application to short circuit study".
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from gsp_jax.graphs.assembly import Plan, plan_for
from gsp_jax.graphs.sparse import SparseLaplacian, off_diagonal, polynomial_times
from gsp_jax.numerics import loops
from gsp_jax.numerics.batching import lazy_cond
from gsp_jax.numerics.cholesky.multifrontal import Factor, log_det, selected_inverse
from gsp_jax.numerics.compiling import compiled
from gsp_jax.numerics.derivatives import no_derivative
from gsp_jax.numerics.fixed import plain
from gsp_jax.numerics.linalg import epsilon, one_if_zero, polynomial, probe, rounding
from gsp_jax.numerics.pattern import Pattern
from gsp_jax.numerics.tracing import nan_unless, own_settings, pytree
from gsp_jax.numerics.whitening import Evidence
from gsp_jax.priors.covariance import SparseStationary
from gsp_jax.priors.precision import SparsePrecision
from gsp_jax.recovery.operators import Selection, is_pointwise
from gsp_jax.recovery.problem import Problem
from gsp_jax.recovery.routes.information import InformationWiener, information_wiener
from gsp_jax.recovery.routes.saddle import Refinement, SaddlePointSystem, length_of
from gsp_jax.signals.expansion import nodes
from gsp_jax.signals.filtering import as_columns

SparseProblem = Problem[SparseStationary, Selection]

_UNMET = 0.01  # Of samples of size 1: what a floor may leave unmet, unless they are dependent.
_MOST_PASSES = 10  # Two are enough, unless the factor has hardly a digit.


@pytree
class FactoredSystem(SaddlePointSystem):
    """The saddle-point system, with a factor of J to solve it by."""

    Q: SparsePrecision
    raised: Float[Array, "K 1"]  # The noise in J, and 1 for an absent sample.
    factor: Factor

    def information_times(self, x: Array) -> Array:
        return self.Q.times(x) + self.spread(self.select(x) / self.raised)

    def refined(self, f: Array, minus_y: Array, tolerance: float, max_steps: int) -> Refinement:
        """The method of multipliers, of which each pass is also a step of iterative refinement."""

        def refine(at: Refinement) -> Refinement:
            force, misfit = self.times(at.x, at.c)
            misfit = self.S.masked(minus_y - misfit)
            move = self.factor.solve(f - force - self.spread(misfit / self.raised))
            x, misfit = at.x + move, misfit + self.select(move)
            reach = length_of(abs(minus_y) + self.S.powered(1).select(abs(x)))
            unmet = length_of(misfit * (1 - self.noise / self.raised)) / one_if_zero(reach)
            error = jnp.maximum(length_of(move) / one_if_zero(length_of(x)), unmet)
            return at._replace(
                x=x, c=at.c - misfit / self.raised, error=error, passes=at.passes + 1
            )

        def unfinished(at: Refinement) -> Array:
            return (at.error > tolerance).any() & (at.passes < _MOST_PASSES)

        return loops.while_loop(unfinished, refine, Refinement.start(f, minus_y))


@pytree
class CholeskyWiener(InformationWiener):
    saddle: FactoredSystem
    plan: Plan
    factor_error: Float[Array, ""]  # Relative, of one solve: measured, or bounded if that is small.

    _route = "cholesky"
    _failure = (
        "the exact solution lost too many digits, or exact samples repeat or contradict each "
        "other: use float64, or raise cov_noise or tolerance. An intrinsic prior's likelihood "
        "needs the Laplacian D − A, with no weight of 0"
    )

    @property
    def _strict(self) -> Self:
        """A last move within the tolerance leaves an error of about its square."""
        return self

    def _rounded_up(self) -> Self:
        return self  # The factor was compiled for this count already.

    def _checked(self, result: Array) -> Array:
        """For what is read off the factor, and so cannot be refined."""
        return nan_unless(self.factor_error <= self.tolerance, result)

    def _posterior(self, y: Array, forcing: Array | None = None) -> tuple[Array, Array]:
        """Each pass of refinement multiplies the error by the factor's own.

        The last move bounds what is left only if that is under a half. A pivot that is all rounding
        pins its vertex, and refinement then stands still as if it were done.
        """
        x, c = super()._posterior(y, forcing)
        contracts = 2 * self.factor_error < 1
        return nan_unless(contracts, x), nan_unless(contracts, c)

    @property
    def _root_tolerance(self) -> float:
        """The tolerance of Q^½, by which a draw perturbs the system.

        For an even ν that root is a polynomial too.
        """
        return self.tolerance**3

    def _if_regular(self, result: Array) -> Array:
        """NaN if C is singular. Exact samples then depend on each other, and not any can be met."""

        def unmet(saddle: FactoredSystem) -> Array:
            arbitrary = saddle.S.masked(
                jnp.asarray(probe(self._count), saddle.noise.dtype)[:, None]
            )
            x = saddle.factor.solve(saddle.spread(arbitrary / saddle.raised))
            return abs((saddle.select(x) - arbitrary) * (1 - saddle.noise / saddle.raised)).max()

        saddle = lax.stop_gradient(self.saddle)
        has_exact = saddle.S.masked(saddle.raised != saddle.noise).any()
        return nan_unless(lazy_cond(has_exact, unmet, 0 * saddle.Q.unit, saddle) <= _UNMET, result)

    def _variance(self, key: PRNGKeyArray | None, draws: int) -> Array:
        if self.frame is not None:
            return super()._variance(key, draws)
        variances = selected_inverse(self.saddle.factor)[self.plan.diagonal] / self.saddle.Q.unit
        return self._checked(self._as_signals(variances[:, None], ()))

    def _sample_precisions(self) -> Array:
        """The diagonal of C⁻¹ = T − TS*J⁻¹ST, where T = Γη⁻¹."""
        saddle, plan = self.saddle, self.plan
        S, inverse, trust = saddle.S, selected_inverse(saddle.factor), 1 / saddle.raised
        if is_pointwise(S):
            # For a trusted vertex those two terms cancel. But 1 − T·J⁻¹ is Q·J⁻¹, which does not.
            products = plan.polynomial(saddle.Q.L, saddle.Q.q) * inverse
            of_prior = S.select(jax.ops.segment_sum(products, plan.rows, S.size)[:, None])
            of_others = S.select(S.spread(trust)) - trust
            left = of_prior + of_others * S.select(inverse[plan.diagonal, None])
        else:
            explained = jax.linear_transpose(
                lambda t: _with_samples(0 * inverse, plan, S, t), trust
            )
            left = 1 - trust * explained(inverse)[0]
            left = nan_unless(left * self.tolerance > epsilon(left), left)
        return self._if_regular(self._checked(S.masked(trust * left * saddle.Q.unit)[:, 0]))

    def _evidence(self, y: Array) -> Evidence:
        saddle, unit = self.saddle, self.saddle.Q.unit
        energies = _energy(self, as_columns(y))
        of_posterior = self._if_regular(self._checked(log_det(saddle.factor)))
        of_prior, free = self._prior_log_det(after=lax.stop_gradient(of_posterior + energies.sum()))
        of_noise = saddle.S.masked(jnp.log(saddle.raised / unit)).sum()
        count = saddle.S.masked(jnp.ones_like(saddle.raised)).sum()
        total = of_posterior - of_prior + of_noise + free * jnp.log(unit)
        return Evidence(energies.reshape(y.shape[:-1]), total, count - free, jnp.iscomplexobj(y))

    def _prior_log_det(self, after: Array) -> tuple[Array, Array | int]:
        """Returns log det(Q/unit) within its range, and the dimension of its null space.

        The work is made to depend on `after`, so that Q's factor waits and reuses J's memory.
        """
        prior, Q = self.problem.prior, self.saddle.Q
        assert isinstance(prior, SparseStationary) and prior.form
        if prior.may_be_intrinsic:
            return _pseudo_log_det(self.plan, Q.L, Q.q + 0 * after, self.tolerance)
        # A power's base is far sparser, and better conditioned, than the power itself.
        plan = self.plan.of_prior or self.plan
        parts = (
            _log_det(plan, Q.L, base + 0 * after, 0.0, self.tolerance) * plain(exponent)
            for base, exponent in prior.form.powers
        )
        return sum(parts, -self._size * jnp.log(Q.unit)), 0


def plan_of(p: SparseProblem, advice: str, for_likelihood: bool = True) -> Plan:
    """The work on the host, which is kept for the next problem with the same patterns."""
    assert p.prior.form is not None
    L, S, form, sums = p.prior.graph, p.S, p.prior.form, None
    if L.pattern and S.samples is not None:
        sums = Pattern.of(*jax.device_get((S.vertices, S.samples)))
    plan = plan_for(L, form.whole_degree, sums, advice)
    of_bases = max(len(base) - 1 for base, _ in form.powers)
    if for_likelihood and L.pattern and of_bases < form.whole_degree:
        return plan._replace(of_prior=plan_for(L, of_bases, None, advice))
    return plan


def cholesky_wiener(
    p: SparseProblem, plan: Plan, tolerance: float, max_steps: int
) -> CholeskyWiener:
    """Factorises J. Everything that is then asked of the filter is exact."""
    assert p.prior.form is not None
    p = dataclasses.replace(p, prior=dataclasses.replace(p.prior, form=p.prior.form.whole()))
    iterative = information_wiener(p, tolerance, max_steps, is_white=False)
    plan = lax.optimization_barrier(plan)  # Or XLA would work on constants while it compiles.
    saddle = _factored(iterative.saddle, plan)
    fixed = lax.stop_gradient(saddle)
    bound = _factor_error_bound(fixed)
    error = lazy_cond(bound > tolerance, _factor_error, bound, fixed)
    return CholeskyWiener(p, iterative.frame, tolerance, max_steps, saddle, plan, error)


@compiled()
def _factored(saddle: SaddlePointSystem, plan: Plan) -> FactoredSystem:
    Q, S, noise = saddle.Q, saddle.S, saddle.noise
    assert isinstance(Q, SparsePrecision)
    prior = plan.polynomial(Q.L, Q.q)
    # The floor is a share of a sample's variance given all other vertices. A large diagonal costs
    # the factor no digits, but a sum's outer product does, so there the two errors are balanced.
    share = epsilon(prior) ** (1 if is_pointwise(S) else 0.5)
    floor = S.powered(2).select(share / one_if_zero(prior[plan.diagonal, None]))
    is_raised = noise < floor
    raised = jnp.where(is_raised, lax.stop_gradient(floor), noise) + no_derivative(noise, is_raised)
    raised = one_if_zero(raised)
    entries = _with_samples(prior, plan, S, (1 / raised).astype(prior.dtype))
    entries = nan_unless(jnp.isfinite(floor).all(), entries)  # A traced vertex is out of range.
    return FactoredSystem(Q, S, noise, raised, Factor.of(plan.symbolic, entries))


@compiled()
def _factor_error_bound(saddle: FactoredSystem) -> Array:
    """A large diagonal costs the factor no digits, but a sum's outer product does."""
    largest = 0.0 if is_pointwise(saddle.S) else saddle.factor.entries.max()
    return _rounding_bound(saddle.Q.L, saddle.Q.q, largest)


@compiled()
def _factor_error(saddle: FactoredSystem) -> Array:
    """Solves for known smooth signals, on which the factor's error is largest."""
    # Rounding in a product may cancel the factor's error by chance. L·1 is rounded least.
    smooth = jnp.asarray(1 + np.outer(probe(saddle.S.size), [0, 1 / 4]), saddle.noise.dtype)
    return abs(saddle.factor.solve(saddle.information_times(smooth)) - smooth).max()


def _with_samples(entries: Array, plan: Plan, S: Selection, trust: Array) -> Array:
    """Adds those of S·diag(trust)·S*."""
    if S.samples is None or S.weights is None:
        return entries.at[plan.diagonal].add(S.spread(trust)[:, 0])
    if plan.sums is None:
        return entries + S.spread(trust * S.select(jnp.eye(S.size, dtype=trust.dtype))).ravel()
    return plan.sums.added_to(entries, S.weights, S.weights * S.masked(trust)[S.samples, 0])


def _rounding_bound(L: SparseLaplacian, q: Array, beside: Array | float = 0.0) -> Array:
    """Bounds the relative change, by rounding, in the eigenvalues of q(L) plus a definite matrix.

    It is seldom near the truth, but where it is small, as in float64, nothing need be tried.
    """
    least = polynomial(q, nodes(L)).min().clip(0)
    return lax.stop_gradient(rounding(q) * (polynomial(abs(q), L.bound) + beside) / least)


def _log_det(
    plan: Plan, L: SparseLaplacian, q: Array, pins: Array | float, tolerance: float
) -> Array:
    """Returns log det(q(L) + diag(pins)), or NaN if rounding moves its eigenvalues too far."""
    if len(q) == 1:
        return L.shape[0] * jnp.log(q[0])
    factor = Factor.of(plan.symbolic, plan.polynomial(L, q).at[plan.diagonal].add(pins))

    def error(L: SparseLaplacian, q: Array, pins: Array, factor: Factor) -> Array:
        """Solving for a white signal shows the root mean square of those changes."""
        white = jnp.asarray(probe(L.shape[0]), q.dtype)[:, None]
        image = polynomial_times(L, q, white) + jnp.reshape(pins, (-1, 1)) * white
        return jnp.sqrt(jnp.mean((factor.solve(image) - white) ** 2))

    bound = _rounding_bound(L, q)
    moved = lazy_cond(bound > tolerance, error, bound, *lax.stop_gradient((L, q, pins, factor)))
    return nan_unless(moved <= tolerance, log_det(factor))


def _pseudo_log_det(
    plan: Plan, L: SparseLaplacian, q: Array, tolerance: float
) -> tuple[Array, Array]:
    """Returns log det q(L) within its range, and the dimension of its null space.

    Adding 1 at one vertex of a connected part of n vertices makes q(L) regular there, and its
    determinant is then the product of the other eigenvalues, over n.
    """
    (rows, columns, weights), size = off_diagonal(L), L.shape[0]
    # In L's own order, a part begins at each vertex that has no edge to an earlier one.
    is_first = ~jnp.zeros(size, bool).at[rows].max((columns < rows) & (weights != 0))
    part, is_flat = is_first.cumsum(), q[0] == 0
    are_parts = L.is_combinatorial & ((part[rows] == part[columns]) | (weights == 0)).all()
    pins = (is_first & is_flat).astype(q.dtype)
    of_sizes = pins @ jnp.log(jnp.bincount(part, length=size + 1)[part].astype(q.dtype))
    total = _log_det(plan, L, q, pins, tolerance) + of_sizes
    return nan_unless(are_parts | ~is_flat, total), pins.sum()


@jax.custom_jvp
def _energy(wiener: CholeskyWiener, y: Array) -> Float[Array, " B"]:
    """y*C⁻¹y for each column."""
    return _lagrangian(wiener, y, *wiener._posterior(y))


@_energy.defjvp
@own_settings
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By the envelope theorem, the solution may be held still."""
    x, c = primals[0]._posterior(primals[1])
    return jax.jvp(lambda wiener, y: _lagrangian(wiener, y, x, c), primals, tangents)


def _lagrangian(wiener: CholeskyWiener, y: Array, x: Array, c: Array) -> Array:
    """x*Qx + 2c*(y − S*x) − c*Γη·c, which is stationary at the posterior mean and its weights."""
    Q, S, noise = wiener.saddle.Q, wiener.saddle.S, wiener.saddle.noise
    of_samples = c.conj() * S.masked(2 * (y - S.select(x)) - noise / Q.unit * c)
    return Q.unit * (x.conj() * Q.times(x)).real.sum(0) + of_samples.real.sum(0)
