"""A fitted map, which answers at any places, a chunk at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from gsp_jax.learning.mixture import mixed
from gsp_jax.mapping.member import ErrorField, Member, Moments
from gsp_jax.mapping.scales import Scale, Scaling
from gsp_jax.numerics.arrays import Table
from gsp_jax.numerics.compiling import compiled
from gsp_jax.priors.places import Frame, Sites

_CHUNK = 2048  # Places. It is always the same, so that a place's result is too, to the last digit.
_BISECTIONS = 12  # Between the parts' own quantiles, which lie within a deviation or so.


class Part(NamedTuple):
    weight: float
    scale: Scale
    member: Member


class _Draw(NamedTuple):
    part: int
    field: ErrorField
    nugget_seed: np.ndarray


class Map(NamedTuple):
    frame: Frame
    fixed_scaling: Scaling
    varying_scaling: Scaling
    parts: tuple[Part, ...]
    length: int
    bounds: tuple[float, float]
    quantiles: tuple[float, ...] = ()
    draws: tuple[_Draw, ...] = ()

    @property
    def weights(self) -> np.ndarray:
        return np.array([part.weight for part in self.parts])

    @property
    def layers(self) -> int:
        """The values, the deviations, each quantile and each draw."""
        return 2 + len(self.quantiles) + len(self.draws)

    def with_draws(self, key: Array, count: int) -> "Map":
        """Each comes from one part, which is chosen by its weight."""
        rng, draws = np.random.default_rng(jax.random.key_data(key).tolist()), []
        for own_key in jax.random.split(key, count):
            part = int(rng.choice(len(self.parts), p=self.weights))
            field = self.parts[part].member.error_field(own_key)
            draws.append(_Draw(part, field, rng.integers(2**32, size=2, dtype=np.uint32)))
        return self._replace(draws=tuple(draws))

    def sites(self, xy: np.ndarray, fixed: np.ndarray) -> Sites:
        return Sites(self.frame.points(xy), self.fixed_scaling(fixed))

    def at(
        self, xy: np.ndarray, fixed: np.ndarray, varying: np.ndarray, dtype: np.dtype
    ) -> Float[np.ndarray, "layers T P"]:
        """NaN where a coordinate or a covariate is."""
        layers = np.full((self.layers, self.length, len(xy)), np.nan, dtype)
        known = np.flatnonzero(np.isfinite(xy).all(1) & np.isfinite(fixed).all(1))
        for first in range(0, len(known), _CHUNK):
            chunk = known[first : first + _CHUNK]
            padded = np.resize(chunk, _CHUNK)
            tables = self._of_chunk(xy[padded], fixed[padded], varying[:, padded])
            for layer, table in zip(layers, tables, strict=True):
                layer[:, chunk] = table[:, : len(chunk)]
        return layers

    def _of_chunk(self, xy: np.ndarray, fixed: np.ndarray, varying: np.ndarray) -> list[np.ndarray]:
        places, varying = self.sites(xy, fixed), self.varying_scaling(varying)
        latent = jax.device_get([part.member.at(places, varying) for part in self.parts])
        pairs = zip(self.parts, latent, strict=True)
        mean, std = mixed(self.weights, [part.scale.moments(*law) for part, law in pairs])

        def drawn(draw: _Draw) -> np.ndarray:
            name = np.ascontiguousarray(np.c_[xy, fixed], np.float64).view(np.uint32)
            white = np.asarray(_white_at(draw.nugget_seed, name, self.length))
            error = np.asarray(draw.field.at(places, varying))
            error = error + np.sqrt(draw.field.nugget)[:, None] * white
            return self.parts[draw.part].scale.from_latent(latent[draw.part].mean + error)

        others = [*(self._quantile(latent, q) for q in self.quantiles), *map(drawn, self.draws)]
        return [mean.clip(*self.bounds), std, *(table.clip(*self.bounds) for table in others)]

    def _quantile(self, latent: list[Moments], q: float) -> np.ndarray:
        """Of the mixture. It lies between the parts' own."""
        laws = [
            (part.scale, np.float64(mean), np.sqrt(variance) + np.finfo(np.float32).tiny)
            for part, (mean, variance) in zip(self.parts, latent, strict=True)
        ]
        own = [scale.from_latent(mean + scipy.special.ndtri(q) * std) for scale, mean, std in laws]
        low, high = np.min(own, 0), np.max(own, 0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = [
                scipy.special.ndtr((scale.to_latent(middle) - mean) / std)
                * (middle >= scale.from_latent(np.array(-np.inf)))
                for scale, mean, std in laws
            ]
            is_short = np.tensordot(self.weights, below, 1) < q
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return low


@compiled("length")
def _white_at(seed: Table, names: Table, length: int) -> Float[Array, "T P"]:
    """Noise that is a function of the bits that name each place."""

    def of_place(name: Table) -> Array:
        key = jax.random.wrap_key_data(jnp.asarray(seed), impl="threefry2x32")
        for word in name:
            key = jax.random.fold_in(key, word)
        return jax.random.normal(key, (length,))

    return jax.vmap(of_place)(names).T
