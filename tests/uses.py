"""Every traceable function, applied to a batch: for each use, a function and its batch."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import scipy.sparse

import gsp_jax as gsp

N, K, BATCH = 12, 4, 8
rng, key = np.random.default_rng(0), jax.random.key(0)
with jax.enable_x64(False):
    A = np.float32(oracle.random_graph(N, density=0.6))
    L, SPARSE = gsp.laplacian(A), gsp.laplacian(scipy.sparse.csr_array(A))
    BASIS, GRID = gsp.fourier_basis(L), gsp.laplacian(gsp.grid_graph(23, 23, sparse=True))
    PRODUCT = gsp.product_basis(L, gsp.path_basis(600))
heat, matern, M = gsp.HeatKernel(0.3), gsp.MaternKernel(2.0, 2.0), np.arange(0, N, 3)
S, MATRIX = gsp.VertexSampling(M), np.float32(rng.normal(size=(N, K)))
SETS = np.int32([rng.permutation(N)[:K] for _ in range(BATCH)])
SIGNALS, TAUS = np.float32(rng.normal(size=(BATCH, N))), np.linspace(0.2, 1, BATCH, dtype="f4")
SEEDS = np.arange(BATCH, dtype="u4")

FILTERS = {  # Of a parameter.
    "dense": lambda t: (
        BASIS,
        gsp.HeatKernel(t),
        0.1,
        gsp.VertexSampling(M, heat),
        gsp.VertexSampling(M),
    ),
    "matrices": lambda t: (
        L,
        gsp.covariance_matrix(L, gsp.HeatKernel(t)),
        0.0,
        MATRIX,
        MATRIX[::-1],
    ),
    "spectral": lambda t: (BASIS, gsp.HeatKernel(t), 0.1, gsp.SpectralSampling(K, heat)),
    "sparse": lambda t: (SPARSE, gsp.HeatKernel(t), 0.1, S, gsp.VertexSampling(M, heat)),
    "information": lambda t: (
        GRID,
        gsp.MaternKernel(1 + t, 2.0),
        0.1,
        gsp.VertexSampling(np.arange(0, 529, 3)),
    ),
    "sums": lambda t: (SPARSE, matern, t, scipy.sparse.csr_array(MATRIX)),
    "product": lambda t: (
        PRODUCT,
        gsp.HeatKernel(t),
        0.1,
        gsp.VertexSampling(np.arange(0, 7200, 3)),
    ),
}


def signals_for(graph, x):
    size = graph.shape[0] if hasattr(graph, "shape") else len(graph.eigenvalues)
    return x @ np.float32(np.arange(N)[:, None] == np.arange(size) % N)


def recovered(problem, x, **options):
    graph, _, _, sampling, *_ = problem
    wiener, y = (
        gsp.wiener_filter(*problem, **options),
        gsp.sample(graph, sampling, signals_for(graph, x)),
    )
    return gsp.reconstruct(wiener, y)


def everything(problem, seed, **options):
    graph, psd, _, sampling, *_ = problem
    wiener, key = gsp.wiener_filter(*problem, **options), jax.random.key(seed)
    y = gsp.sample(graph, sampling, gsp.draw_signals(key, graph, psd))
    exact = isinstance(graph, jax.Array | gsp.FourierBasis)
    likelihood = gsp.log_likelihood(wiener, y) if exact else 0 * y[0]
    return (
        gsp.draw_posterior(key, wiener, y, 2),
        gsp.error_variance(wiener, key=key, draws=2),
        likelihood,
    )


def of_vertices(vertices, graph=BASIS, psd=heat, noise=0.1):
    wiener = gsp.wiener_filter(graph, psd, noise, gsp.VertexSampling(vertices))
    return gsp.reconstruct(wiener, SIGNALS[0, :K]), gsp.expected_mse(wiener, key=key, draws=2)


def other_methods(vertices):
    S = gsp.VertexSampling(vertices)
    recoveries = (
        gsp.subspace_recovery(L, MATRIX, S),
        gsp.smoothness_recovery(BASIS, gsp.SmoothnessKernel(), S, S, criterion="least_squares"),
        gsp.bandlimited_recovery(BASIS, S),
        gsp.random_walk_recovery(L, vertices, 2),
        gsp.cutoff_recovery(L, vertices),
        gsp.seeded_diffusion_recovery(L, vertices, 2),
        gsp.iterative_lowpass_recovery(L, vertices),
    )
    return [gsp.error_variance_under(BASIS, heat, 0.1, S, r) for r in recoveries]


def of_graph(seed):
    key = jax.random.key(seed)
    L = gsp.laplacian(gsp.sensor_graph(key, N) + gsp.erdos_renyi_graph(key, N, 0.3), True)
    cov = gsp.covariance_matrix(L, heat)
    return (
        of_vertices(M, L),
        gsp.stationarity_ratio(L, cov),
        gsp.is_stationary(L, cov),
        gsp.translation_bound(L),
    )


def of_spectra(x):
    spectrum = gsp.fourier_transform(BASIS, x)
    filtered = [
        gsp.filter_signals(graph, heat, signals_for(graph, x)) for graph in (BASIS, SPARSE, PRODUCT)
    ]
    periodic = gsp.reconstruct(
        gsp.classical_recovery(N, 3, jnp.ones_like, 0.1, jnp.cos), x[..., :K]
    )
    return spectrum, gsp.inverse_fourier_transform(BASIS, spectrum), filtered, periodic


def of_psd(x):
    estimates = gsp.estimate_psd(BASIS, x, 4), gsp.estimate_psd(SPARSE, x, 4, key=key)
    return gsp.periodogram(BASIS, x), [psd(BASIS.eigenvalues) for psd in estimates]


def filling(name):
    model = gsp.load_model(Path(__file__).parent / f"filling/stored/{name}.npz")
    with np.load(Path(__file__).parent / f"filling/stored/{name}-filled.npz") as stored:
        tables = np.float32([np.roll(stored["readings"][:12], shift, 0) for shift in range(BATCH)])

    def fill(table):
        return (
            gsp.fill_with(model, table),
            gsp.fill_quantiles(model, table, [0.1]),
            gsp.draw_fills(key, model, table, 1),
        )

    return jax.vmap(fill), tables


def exact_on_a_large_graph(t):
    wiener = gsp.wiener_filter(*FILTERS["information"](t))
    y = np.resize(SIGNALS[0], wiener._count)
    return gsp.log_likelihood(wiener, y) + gsp.expected_mse(wiener)


def fitted(t):
    x = (
        gsp.draw_signals(key, BASIS, gsp.HeatKernel(t), 200)
        + 0.2 * jax.random.normal(key, (200, N))[::-1]
    )
    return gsp.fit_psd(BASIS, heat, 0.1, gsp.VertexSampling(np.arange(N)), x)[0].tau


def in_turns(t):
    state = gsp.track(
        BASIS, gsp.HeatKernel(t, 0.9), heat, 0.1, S, SIGNALS[:3, :K], smooth=True
    ).last
    mean, covariance = gsp.advance(BASIS, t, heat, state)
    picks = gsp.select_vertices(L, covariance, 0.1, K, criterion="worst", weights=abs(SIGNALS[0]))
    wiener = gsp.wiener_filter(L, covariance, 0.1, gsp.VertexSampling(picks), mean=mean)
    folded = gsp.track(BASIS, t / 2, heat, 0.1, gsp.SpectralSampling(K), SIGNALS[:3, :K])
    return gsp.posterior(wiener, SIGNALS[0, :K]).mean, gsp.error_covariance(wiener, M), folded[:3]


USES = {
    "tracking": (jax.vmap(in_turns), TAUS),
    **{
        f"{route}, signals": (lambda x, p=p: recovered(p(0.5), x), SIGNALS)
        for route, p in FILTERS.items()
    },
    **{
        f"{route}, priors": (
            jax.vmap(lambda t, p=p: (recovered(p(t), SIGNALS[0]), everything(p(t), 0))),
            TAUS,
        )
        for route, p in FILTERS.items()
    },
    "keys": (jax.vmap(lambda seed: everything(FILTERS["sums"](0.5), seed)), SEEDS),
    **{
        f"{route}, gradients": (
            jax.vmap(jax.grad(lambda t, p=p: recovered(p(t), SIGNALS[0])[1])),
            TAUS,
        )
        for route, p in FILTERS.items()
    },
    "cholesky, signals": (
        lambda x: recovered(FILTERS["information"](0.5), x, route="cholesky"),
        SIGNALS,
    ),
    "cholesky": (jax.vmap(jax.value_and_grad(exact_on_a_large_graph)), TAUS),
    "vertex sets": (jax.vmap(of_vertices), SETS),
    "vertex sets, no noise": (jax.vmap(lambda v: of_vertices(v, noise=0.0)), SETS),
    "vertex sets, sparse": (
        jax.vmap(lambda v: (of_vertices(v, SPARSE), of_vertices(v, SPARSE, matern))),
        SETS,
    ),
    "drift": (
        jax.vmap(lambda t: everything(FILTERS["dense"](t), 0, mean=t, drift=MATRIX[:, :2] + t)),
        TAUS,
    ),
    "graphs": (jax.vmap(of_graph), SEEDS),
    "other methods": (jax.vmap(other_methods), SETS),
    "markov variation": (
        lambda x: gsp.markov_variation_interpolation(L, M, x[:, :K], 0.1),
        SIGNALS,
    ),
    "spectra": (of_spectra, SIGNALS),
    "estimates": (jax.vmap(of_psd), SIGNALS),
    "fit_psd": (jax.vmap(fitted), TAUS),
    "select_vertices": (
        jax.vmap(lambda t: gsp.select_vertices(BASIS, gsp.HeatKernel(t), 0.1, 3, return_mse=True)),
        TAUS,
    ),
    "select_vertices, installed": (
        jax.vmap(lambda v: gsp.select_vertices(BASIS, heat, 0.1, 3, installed=v)),
        SETS,
    ),
    "select_vertices, refined": (
        jax.vmap(
            lambda t: gsp.select_vertices(
                BASIS, heat, 0.1, 3, refine=True, costs=abs(SIGNALS[0]), budget=t
            )
        ),
        TAUS,
    ),
    "optimal_sampling": (
        jax.vmap(lambda t: gsp.optimal_sampling(BASIS, lambda lam: jnp.exp(-t * lam), 0.1, K, t)),
        TAUS,
    ),
    "fill_with, stations": filling("stations-2"),
    "fill_with, field": filling("field-1"),
}
