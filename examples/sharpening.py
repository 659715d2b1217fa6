"""Sharpens sea temperatures that were measured as means over wide blocks, and at a few points.

Each sample is a weighted sum of some vertices, so S is a sparse matrix. The prior is fitted to the
same samples, and the unknown mean is a drift.
"""

from importlib import resources

import numpy as np
import scipy.interpolate
import scipy.sparse

import gsp_jax as gsp

WIDTH, POINTS = 15, 12  # Of a block, in degrees of longitude; and how many points are exact.

with np.load(resources.files("gsp_jax") / "experiments/data/ostia_sst.npz") as sea:
    latlon, truth = sea["latlon"], sea["values"]
L = gsp.laplacian(gsp.geographic_graph(latlon, sparse=True))
size = len(latlon)

# Two rows of blocks, north and south of the equator.
_, block = np.unique(2 * (latlon[:, 1] // WIDTH) + (latlon[:, 0] > 0), return_inverse=True)
means = scipy.sparse.csr_array((1 / np.bincount(block)[block], (np.arange(size), block)))
exact = np.random.default_rng(0).choice(size, POINTS, replace=False)
S = scipy.sparse.hstack([means, scipy.sparse.eye_array(size, format="csc")[:, exact]])
y = gsp.sample(L, S, truth)

fitted, _ = gsp.fit_psd(gsp.fourier_basis(L), gsp.MaternKernel(), 0.01, S, y - y.mean())
wiener = gsp.wiener_filter(L, fitted, 0.0, S, drift=np.ones((size, 1)))

# The peers: each block's mean, and a linear spline through the blocks' centres and the points.
angle = np.radians(latlon[:, 1])
places = np.c_[np.cos(angle), np.sin(angle), np.radians(latlon[:, 0])]
spline = scipy.interpolate.RBFInterpolator(S.T @ places, y.T, kernel="linear")
estimates = {
    "each block's mean": y[:, block],
    "interpolation of the blocks": spline(places).T,
    "the Wiener filter": gsp.reconstruct(wiener, y),
}
errors = {name: float(np.sqrt(np.mean((x - truth) ** 2))) for name, x in estimates.items()}

if __name__ == "__main__":
    print(f"{means.shape[1]} blocks and {POINTS} points for {size} vertices. RMSE in °C:")
    for name, error in errors.items():
        print(f"  {error:.3f}  {name}")
