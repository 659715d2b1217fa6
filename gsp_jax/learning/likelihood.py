"""The likelihood of a row of samples with gaps, under a covariance matrix that is being fitted."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from gsp_jax.numerics.whitening import Evidence
from gsp_jax.priors.covariance import CovarianceMatrix
from gsp_jax.recovery.conditioning import condition
from gsp_jax.recovery.operators import Selection


def evidence_of_row(
    covariance: Inexact[Array, "K K"],
    noise: Array,
    y: Inexact[Array, "*batch K"],
    has_gaps: bool = True,
    drift: ArrayLike | None = None,
) -> Evidence:
    """NaN marks a gap; with none, y may be a batch. The noise must keep the matrix well-posed."""
    count, seen = len(covariance), ~jnp.isnan(y)
    S = Selection(count, count, None, np.arange(count), seen if has_gaps else None)  # type: ignore[arg-type]
    wiener = condition(CovarianceMatrix(covariance, is_well_posed=True), S, noise, drift=drift)
    return wiener._evidence(jnp.where(seen, y, 0))
