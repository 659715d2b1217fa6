"""Linear recoveries that assume no covariance."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Inexact

from gsp_jax.numerics import checks
from gsp_jax.numerics.tracing import own_settings, pytree
from gsp_jax.recovery.result import Extent, Recovery


@pytree
class FixedRecovery(Recovery):
    """W and H as matrices."""

    reconstruction: Inexact[Array, "N K"]
    correction: Inexact[Array, "K K"]
    mask: Bool[Array, " K"] | None = None

    _kind = "fixed W and H"

    @property
    def H(self) -> Array:
        return self.correction

    @property
    def W(self) -> Array:
        return self.reconstruction

    @property
    def _extent(self) -> Extent:
        return Extent(self.reconstruction.shape[-2], self.correction.shape[-1], self.mask)

    def _apply(self, y: Array) -> Array:
        return y @ self.correction.T @ self.reconstruction.T


@own_settings
def linear_recovery(H: ArrayLike, W: ArrayLike) -> Recovery:
    """Wraps your own method x̃ = WHy, for `reconstruct`, `error_variance_under` and the studies.

    Args:
        H: The correction, (K, K), or (P, K) if W has P columns.
        W: The reconstruction, (N, K). `sampling_matrix` forms it from a description.

    Returns:
        The recovery. It assumes no covariance, so it has no error of its own.

    Raises:
        ValueError: If H and W do not fit together, or are not finite.

    Examples:
        >>> copy_to_all = gsp.linear_recovery(np.eye(1), np.ones((3, 1)))
        >>> print(gsp.reconstruct(copy_to_all, [7.0]))
        [7. 7. 7.]
    """
    H, W = checks.numbers(H, "H"), checks.numbers(W, "W")
    if H.ndim != 2 or W.ndim != 2 or W.shape[1] != len(H) or 0 in H.shape + W.shape:
        raise ValueError(f"H and W must be (K, K) and (N, K), not {H.shape} and {W.shape}")
    return FixedRecovery(jnp.asarray(checks.finite(W, "W")), jnp.asarray(checks.finite(H, "H")))


@pytree
class BorrowedRecovery(Recovery):
    """A Wiener filter whose covariance is only a device, so that its own error means nothing."""

    wiener: Recovery

    _kind = "smoothness prior"

    @property
    def _extent(self) -> Extent:
        return self.wiener._extent

    @property
    def H(self) -> Array:
        return self.wiener.H

    @property
    def W(self) -> Array:
        return self.wiener.W

    def _apply(self, y: Array) -> Array:
        return self.wiener._apply(y)
