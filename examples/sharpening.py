"""Sharpens sea temperatures that were measured as means over wide blocks, and at a few points.

Each sample is a weighted sum of some vertices, so S is a sparse matrix. The prior is learned from
three earlier years in which every point was measured.
"""

from importlib import resources

import numpy as np
import scipy.interpolate
import scipy.sparse

import gsp_jax as gsp

WIDTH, POINTS = 15, 12  # Of a block, in degrees of longitude; and how many points are exact.
PAST_MONTHS = 36

with np.load(resources.files("gsp_jax") / "experiments/data/ostia_sst.npz") as sea:
    latlon, (past, truth) = sea["latlon"], np.split(sea["values"], [PAST_MONTHS])
L = gsp.laplacian(gsp.geographic_graph(latlon, sparse=True))
size = len(latlon)

# Two rows of blocks, north and south of the equator.
_, block = np.unique(2 * (latlon[:, 1] // WIDTH) + (latlon[:, 0] > 0), return_inverse=True)
means = scipy.sparse.csr_array((1 / np.bincount(block)[block], (np.arange(size), block)))
exact = np.random.default_rng(0).choice(size, POINTS, replace=False)
S = scipy.sparse.hstack([means, scipy.sparse.eye_array(size, format="csc")[:, exact]])
y = gsp.sample(L, S, truth)

# The samples are exact, so what the prior takes for noise is part of the signal.
prior = gsp.fit_prior(L, past)
covariance = prior.covariance + prior.noise * np.eye(size)
wiener = gsp.wiener_filter(L, covariance, 0.0, S, mean=prior.mean)

# The peers know each point's past mean too. They spread the samples' anomalies over the blocks,
# or by a linear spline through the blocks' centres and the points.
usual = past.mean(0)
anomalies = y - usual @ S
angle = np.radians(latlon[:, 1])
places = np.c_[np.cos(angle), np.sin(angle), np.radians(latlon[:, 0])]
spline = scipy.interpolate.RBFInterpolator(S.T @ places, anomalies.T, kernel="linear")
estimates = {
    "each block's mean": usual + anomalies[:, block],
    "interpolation of the blocks": usual + spline(places).T,
    "the Wiener filter": gsp.reconstruct(wiener, y),
}
errors = {name: float(np.sqrt(np.mean((x - truth) ** 2))) for name, x in estimates.items()}

if __name__ == "__main__":
    print(f"{means.shape[1]} blocks and {POINTS} points for {size} vertices. RMSE in °C:")
    for name, error in errors.items():
        print(f"  {error:.3f}  {name}")
