"""A model, conditioned on some readings. It answers at any places, a chunk at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from gsp_jax.learning.mixture import mixed
from gsp_jax.mapping.draws import Draws, draws_of, white_noise
from gsp_jax.mapping.kriging import Moments
from gsp_jax.mapping.model import Located, MapModel, Member, Record
from gsp_jax.mapping.network import Network, Tiles, held_out, left_out_tests, networks_of
from gsp_jax.mapping.samples import Samples, Sites
from gsp_jax.mapping.scales import Scale

_CHUNK = 2**20  # Entries of times × places × draws.
_FEWEST_PLACES = 1024
_BISECTIONS = 12  # Between the members' own quantiles, which lie within a deviation or so.


class Questions(NamedTuple):
    """What is wanted beside the values and their deviations."""

    quantiles: Sequence[float] = ()
    above: Sequence[float] = ()
    draws: int = 0
    seed: Sequence[int] = ()
    nugget: bool = True


class Law(NamedTuple):
    """One member's predictive distribution, which is Gaussian on the latent scale."""

    scale: Scale
    mean: Float[np.ndarray, "t P"]
    std: Float[np.ndarray, "t P"]
    estimate: Float[np.ndarray, "t P"]  # Of a reading, before its bars are widened.

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate, self.scale.moments(self.mean, self.std**2)[1]

    def below(self, level: np.ndarray) -> np.ndarray:
        """The probability of a reading at or under it."""
        z = (self.scale.to_latent(level) - self.mean) / (self.std + np.finfo(np.float32).tiny)
        return ndtr(z) * (level >= self.scale.from_latent(np.array(-np.inf)))


class Part(NamedTuple):
    """A member, with the readings on its scale."""

    member: Member
    samples: Samples
    variances: Float[np.ndarray, "T 1"]
    draws: Draws | None = None

    def law(self, rows: np.ndarray, kriged: Moments, nugget: bool = True) -> Law:
        member, variances, (mean, variance) = self.member, self.variances[rows], kriged
        estimate = member.scale.moments(mean, variances * variance)[0]
        own = variance if nugget else (variance - member.prior.nugget).clip(0)
        return Law(
            member.scale, mean, np.sqrt(variances * member.widening(variance) * own), estimate
        )


class Map(NamedTuple):
    model: MapModel
    table: Float[np.ndarray, "T N"]
    networks: list[Network]
    parts: list[Part]
    questions: Questions

    @classmethod
    def of(cls, model: MapModel, record: Record, questions: Questions) -> Self:
        """Each draw comes from one member, which is chosen by its weight."""
        samples = [model.standards.samples(record, member.scale) for member in model.members]
        networks, rng = networks_of(samples[0]), np.random.default_rng(questions.seed)
        weights, tests = [member.weight for member in model.members], left_out_tests(networks)
        chosen, parts = rng.choice(len(weights), questions.draws, p=weights), []
        for number, (member, own) in enumerate(zip(model.members, samples, strict=True)):
            mean, variance = held_out(member.prior, own, tests)
            variances = member.pooling.variances(own.readings, Moments(mean[0], variance[0]))
            drawn = np.flatnonzero(chosen == number)
            draws = draws_of(rng, member.prior, own, drawn) if drawn.size else None
            parts.append(Part(member, own, variances, draws))
        return cls(model, record.table, networks, parts, questions)

    @property
    def layers(self) -> int:
        """The values, the deviations, and then each quantile, probability and draw."""
        return 2 + len(self.questions.quantiles) + len(self.questions.above) + self.questions.draws

    @property
    def weights(self) -> np.ndarray:
        return np.array([part.member.weight for part in self.parts])

    def left_out(self, of_all: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Each reading's mean and deviation from the other stations, or NaN if it was not tried."""
        tests, rows = left_out_tests(self.networks, of_all), np.arange(len(self.table))
        held = [held_out(part.member.prior, part.samples, tests) for part in self.parts]
        laws = [
            part.law(rows, Moments(mean[0], variance[0]))
            for part, (mean, variance) in zip(self.parts, held, strict=True)
        ]
        mean, std = self._moments(laws)
        return mean.clip(*self.bounds(rows)), std

    def at(self, places: Located, dtype: np.dtype) -> Float[np.ndarray, "layers T P"]:
        """NaN where a coordinate or a covariate is."""
        layers = np.full((self.layers, len(self.table), len(places.xy)), np.nan, dtype)
        known = np.flatnonzero(np.isfinite(np.c_[places.xy, places.fixed]).all(1))
        for network in self.networks if known.size else ():
            width = max(_CHUNK // len(network.rows) // (1 + self.questions.draws), _FEWEST_PLACES)
            for chunk in np.array_split(known, math.ceil(len(known) / width)):
                tables = self._of_chunk(network, places.some(chunk, network.rows))
                for layer, table in zip(layers, tables, strict=True):
                    layer[network.rows[:, None], chunk] = table
        return layers

    def _of_chunk(self, network: Network, places: Located) -> list[np.ndarray]:
        (quantiles, above, count, *_), (low, high) = self.questions, self.bounds(network.rows)
        sites, laws, drawn = self.model.standards.sites(places), [], count * [np.empty(0)]
        tiles = network.tiles(sites.points[:, :3])
        for part in self.parts:
            law, errors = self._law_and_errors(part, network, sites, tiles, places)
            laws.append(law)
            for number, error in zip(part.draws.numbers if part.draws else (), errors, strict=True):
                drawn[number] = law.scale.from_latent(law.mean + error).clip(low, high)
        mean, std = self._moments(laws)
        at_levels = [self._quantile(laws, q).clip(low, high) for q in quantiles]
        chances = [
            (1 - self._below(laws, np.array(level))).clip(level < low, level < high)
            for level in above
        ]
        return [mean.clip(low, high), std, *at_levels, *chances, *drawn]

    def _law_and_errors(
        self, part: Part, network: Network, sites: Sites, tiles: Tiles, places: Located
    ) -> tuple[Law, np.ndarray]:
        """By Matheron's rule, an error is a draw of the prior less the kriging of its readings."""
        prior, rows, draws, nugget = (
            part.member.prior,
            network.rows,
            part.draws,
            self.questions.nugget,
        )
        readings = part.samples.readings[None]
        readings = np.vstack([readings, draws.readings]) if draws else readings
        means, variance = network.kriged(prior, part.samples, readings, sites, tiles)
        law = part.law(rows, Moments(means[0], variance), nugget)
        if draws is None:
            return law, means[1:]
        errors = draws.fields(rows, sites) - means[1:]
        if nugget:
            errors += np.sqrt(prior.nugget) * white_noise(draws.seeds[:, rows], places.xy)
        return law, errors * np.sqrt(part.variances[rows] * part.member.widening(variance))

    def bounds(self, rows: np.ndarray) -> tuple[float, Float[np.ndarray, "t 1"]]:
        """A time at which every reading is on the lower bound, as on a dry day, stays there."""
        low, high = self.model.bounds
        return low, np.where(np.nanmax(self.table[rows], 1, keepdims=True) == low, low, high)

    def _moments(self, laws: list[Law]) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and the root mean square of its error under the mixture."""
        mean, std = mixed(self.weights, [law.moments() for law in laws])
        shares = [part.member.share for part in self.parts]
        estimate = np.tensordot(shares, [law.estimate for law in laws], 1)
        return estimate, np.hypot(std, estimate - mean)

    def _below(self, laws: list[Law], level: np.ndarray) -> np.ndarray:
        return np.tensordot(self.weights, [law.below(level) for law in laws], 1)

    def _quantile(self, laws: list[Law], q: float) -> np.ndarray:
        own = [law.scale.from_latent(law.mean + ndtri(q) * law.std) for law in laws]
        low, high = np.min(own, 0), np.max(own, 0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_short = self._below(laws, middle) < q
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return low
