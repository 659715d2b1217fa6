"""The public names, which `gsp_jax` hands out."""

from gsp_jax.design.placement import select_vertices
from gsp_jax.design.water_filling import optimal_sampling
from gsp_jax.experiments.methods import paper_methods
from gsp_jax.experiments.monte_carlo import compare_methods
from gsp_jax.experiments.sweep import sweep
from gsp_jax.filling.fitting.fit import fill, fit_model
from gsp_jax.filling.fitting.prior import Prior, fit_prior
from gsp_jax.filling.model.model import Model
from gsp_jax.filling.model.posterior import Filled
from gsp_jax.filling.screening.faults import find_suspects
from gsp_jax.graphs.basis import FourierBasis
from gsp_jax.graphs.fft_bases import path_basis, ring_basis
from gsp_jax.graphs.fourier import (
    fourier_basis,
    fourier_transform,
    inverse_fourier_transform,
)
from gsp_jax.graphs.generators import erdos_renyi_graph, grid_graph, ring_graph, sensor_graph
from gsp_jax.graphs.laplacian import laplacian
from gsp_jax.graphs.neighbors import geographic_graph, knn_graph
from gsp_jax.graphs.products import product_basis
from gsp_jax.graphs.sparse import SparseLaplacian
from gsp_jax.labelled.filling import fill_labelled, fit_labelled
from gsp_jax.labelled.interpolation import fit_map, interpolate
from gsp_jax.labelled.models import draw_fills, fill_quantiles, fill_with
from gsp_jax.learning.fit_psd import fit_psd
from gsp_jax.numerics.fixed import fixed
from gsp_jax.priors.covariance import covariance_matrix, draw_signals
from gsp_jax.recovery.comparison.classical import classical_recovery, classical_response
from gsp_jax.recovery.comparison.interpolation import (
    bandlimited_recovery,
    cutoff_recovery,
    iterative_lowpass_recovery,
    markov_variation_interpolation,
    random_walk_recovery,
    seeded_diffusion_recovery,
)
from gsp_jax.recovery.comparison.other_priors import smoothness_recovery, subspace_recovery
from gsp_jax.recovery.fixed import linear_recovery
from gsp_jax.recovery.mismatch import error_variance_under
from gsp_jax.recovery.posterior import posterior
from gsp_jax.recovery.queries import (
    draw_posterior,
    error_covariance,
    error_variance,
    expected_mse,
    log_likelihood,
    reconstruct,
)
from gsp_jax.recovery.result import Recovery
from gsp_jax.recovery.sampling import SpectralSampling, VertexSampling, sample, sampling_matrix
from gsp_jax.recovery.wiener import wiener_filter
from gsp_jax.signals.filtering import filter_signals
from gsp_jax.signals.kernels import (
    BandlimitedKernel,
    BandpassKernel,
    CosineKernel,
    FullbandKernel,
    HeatKernel,
    JointKernel,
    MaternKernel,
    PrecisionKernel,
    SmoothnessKernel,
)
from gsp_jax.signals.psd import estimate_psd, periodogram
from gsp_jax.signals.stationarity import (
    is_stationary,
    modulation_operator,
    stationarity_ratio,
    translation_bound,
    translation_operator,
)
from gsp_jax.storage.archive import load_model, save_model
from gsp_jax.tracking.dynamics import advance
from gsp_jax.tracking.track import track

__all__ = [
    "BandlimitedKernel",
    "BandpassKernel",
    "CosineKernel",
    "Filled",
    "FourierBasis",
    "FullbandKernel",
    "HeatKernel",
    "JointKernel",
    "MaternKernel",
    "Model",
    "PrecisionKernel",
    "Prior",
    "Recovery",
    "SmoothnessKernel",
    "SparseLaplacian",
    "SpectralSampling",
    "VertexSampling",
    "advance",
    "bandlimited_recovery",
    "classical_recovery",
    "classical_response",
    "compare_methods",
    "covariance_matrix",
    "cutoff_recovery",
    "draw_fills",
    "draw_posterior",
    "draw_signals",
    "erdos_renyi_graph",
    "error_covariance",
    "error_variance",
    "error_variance_under",
    "estimate_psd",
    "expected_mse",
    "fill",
    "filter_signals",
    "fill_labelled",
    "fill_quantiles",
    "fill_with",
    "find_suspects",
    "fit_labelled",
    "fit_map",
    "fit_model",
    "fit_prior",
    "fit_psd",
    "fixed",
    "fourier_basis",
    "fourier_transform",
    "geographic_graph",
    "grid_graph",
    "interpolate",
    "inverse_fourier_transform",
    "is_stationary",
    "iterative_lowpass_recovery",
    "knn_graph",
    "laplacian",
    "linear_recovery",
    "load_model",
    "log_likelihood",
    "markov_variation_interpolation",
    "modulation_operator",
    "optimal_sampling",
    "paper_methods",
    "path_basis",
    "periodogram",
    "posterior",
    "product_basis",
    "random_walk_recovery",
    "reconstruct",
    "ring_basis",
    "ring_graph",
    "sample",
    "sampling_matrix",
    "save_model",
    "seeded_diffusion_recovery",
    "select_vertices",
    "sensor_graph",
    "smoothness_recovery",
    "stationarity_ratio",
    "subspace_recovery",
    "sweep",
    "track",
    "translation_bound",
    "translation_operator",
    "wiener_filter",
]
