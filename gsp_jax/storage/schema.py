"""Format 3 of a saved model, written down apart from the classes that hold it in memory.

Each kind of part lists its stored fields in the order of its class's own; any further ones keep
their defaults. So a class or a field may be renamed freely,
and only a change to this table is a change of format. That needs a new
version, a migration like `format1.py`, and a new file in tests/filling/stored.

A field's type is written in this notation:

    float[T N]      an array of that kind and shape; also int[…] and bool[…]
    int, str, …     a plain JSON value
    Core | None     a part of that kind, or else null
    (lags) int      a list of so many of what follows
    …, positive     a condition on the numbers; see `integrity.CONDITIONS`

A size in lower case must agree within its part, and `_` may be anything. One in capitals must agree
throughout the nearest enclosing part that is among `SCOPES`. No number may be NaN or infinite,
unless its condition says so.
"""

from typing import NamedTuple

from gsp_jax.filling.model.calibration import Adjustments, Calibration, Layer, Network
from gsp_jax.filling.model.circle import Circle
from gsp_jax.filling.model.features import Neighbours
from gsp_jax.filling.model.model import Core, Labels, Member, Model, Score, Steps, Submodel
from gsp_jax.filling.model.parameter_variance import ParameterVariance
from gsp_jax.filling.model.regression import Regressor, Scaling, Weights
from gsp_jax.filling.model.units import Levels, Units
from gsp_jax.filling.model.unobserved import Unobserved
from gsp_jax.graphs.sparse import Coarser, SparseLaplacian
from gsp_jax.mapping import model as maps
from gsp_jax.mapping import scales
from gsp_jax.mapping.calibration import ConformalFactor, VariancePrior
from gsp_jax.mapping.model import Located, MapLabels, MapModel, Record, Standards
from gsp_jax.mapping.samples import FieldPrior
from gsp_jax.priors.places import Frame, Matern
from gsp_jax.priors.tables.ar1 import Ar1Preconditioner
from gsp_jax.priors.tables.autoregression import Autoregression
from gsp_jax.priors.tables.field import Field, Polynomial
from gsp_jax.priors.tables.spectrum import JointSpectrum

FORMAT = 3
NEW_SWITCHES = {"Core": {"tempered": False, "takes_offset": False}}
"""Format 3 added these and the maps' kinds. A switch is stored only if it is on.

A file states the oldest format that holds its model, so that an older library can read it.
"""


class Part(NamedTuple):
    """A part as the file holds it. A value is an array, a plain value, a part or a tuple."""

    kind: str
    fields: dict[str, object]


SCOPES = ("Model", "MapModel", "Submodel", "Coarser")

# fmt: off
KINDS: dict[str, tuple[type, dict[str, str]]] = {
    # S counts the stations.
    "Model": (Model, {
        "submodels": "(groups) Submodel",
        "circles": "(variables) Circle | None",
        "scores": "(variables) Score",
        "size": "int, positive",
        "groups": "(groups) (_) int",
        "regressor": "Regressor | None",
        "covariate_count": "int, not negative",
        "labels": "Labels | None",
    }),
    "Circle": (Circle, {
        "period": "float[], positive",
        "centre": "float[]",
        "lowest": "float[]",
    }),
    "Score": (Score, {
        "readings": "float[]",
        "rmse": "float[]",
        "coverage": "float[]",
        "top_coverage": "float[]",
        "baseline_rmse": "float[]",
        "covariate_gain": "float[]",
    }),
    "Labels": (Labels, {
        "stations": "(S) str",
        "steps": "Steps | None",
        "places": "(_) (2) float",
        "variables": "(_) str",
        "covariates": "(_) str",
    }),
    "Steps": (Steps, {
        "first": "float",
        "size": "float, positive",
        "unit": "str",
    }),
    "Regressor": (Regressor, {
        "covariates": "Scaling",
        "inputs": "Scaling",
        "weights": "Weights",
        "level": "float[S TARGETS]",
        "spread": "float[S TARGETS]",
        "helpers": "(_) int, not negative",
        "used": "(_) int, not negative",
        "ordered": "bool",
        "period": "int, positive and modest",
        "rows": "int, not negative",
        "stretch": "int, not negative",
    }),
    "Scaling": (Scaling, {
        "centre": "float[count]",
        "spread": "float[count], positive",
    }),
    "Weights": (Weights, {
        "first": "float[networks _ wide]",
        "own_bias": "float[networks owners wide]",
        "second": "float[networks wide narrow]",
        "bias": "float[networks 1 narrow]",
        "last": "float[networks narrow TARGETS]",
        "own_last": "float[networks owners narrow TARGETS]",
    }),

    # C counts a submodel's columns, and N those of its core.
    "Submodel": (Submodel, {
        "units": "Units",
        "core": "Core | None",
        "unobserved": "Unobserved | None",
        "constant": "bool[C]",
        "constant_value": "float[C]",
        "familiar": "float[2 C] | None, a number or infinite",
    }),
    "Units": (Units, {
        "origin": "float[C]",
        "unit": "float[C], positive",
        "low": "float[C], a number or infinite",
        "high": "float[C], a number or infinite",
        "rooted": "bool[C]",
    }),
    "Unobserved": (Unobserved, {
        "stations": "int[out], a column",
        "level": "float[out]",
        "level_variance": "float[out], not negative",
        "anomaly_variance": "float[out], not negative",
        "memory": "float[], a correlation",
        "variance_per_dispersion": "float[]",
        "dispersed_share": "float[]",
        "weights": "float[N out]",
        "inside_level": "float[N]",
    }),
    "Core": (Core, {
        "stations": "int[N], a column",
        "members": "(_) Member",
        "error_prior": "JointSpectrum | Autoregression | Field | None",
        "doubt": "Doubt | None",
        "usual_step": "float[], positive",
        "neighbours": "Neighbours | None",
        "calibrations": "(series) Calibration",
        "ends": "(series) int",
        "periods": "(_) int, positive and modest",
        "usual_energy": "float[] | None, positive",
        "gaussian_draws": "int, not negative",
        "tempered": "bool",
        "takes_offset": "bool",
    }),
    "Member": (Member, {
        "prior": "JointSpectrum | Autoregression | Field",
        "levels": "Levels",
        "is_linear": "bool",
    }),
    "Levels": (Levels, {
        "profile": "float[_ N]",
        "spread": "float[N], positive",
    }),
    "Doubt": (ParameterVariance, {
        "level": "float[N], not negative",
        "log_spread": "float[N], not negative",
        "covariance": "float[N], not negative",
        "trend": "float[N], not negative",
        "walk": "float[N], not negative",
    }),
    "Neighbours": (Neighbours, {
        "index": "int[slots N], a vertex",
        "weight": "float[slots N]",
    }),

    # The priors.
    "JointSpectrum": (JointSpectrum, {
        "whiteners": "float[_ N N]",
        "smooth": "float[_ N], positive",
        "comb": "float[_ N], positive",
        "level_root": "float[N N]",
        "rows": "int, positive and modest",
        "period": "int, positive",
    }),
    "Autoregression": (Autoregression, {
        "own": "float[lags N]",
        "mixing": "float[N N]",
        "carried": "float[N N]",
        "shared": "float[lags N]",
        "gain": "float[N]",
        "marginal": "float[N N]",
        "echoes": "float[_ N]",
        "row_covariance": "float[N N]",
        "lags": "(lags) int, positive",
        "chain": "Chain | None",
    }),
    "Chain": (Ar1Preconditioner, {
        "patterns": "float[_ N]",
        "constant": "float[chains], positive",
        "linear": "float[chains], not negative",
    }),
    "Field": (Field, {
        "L": "SparseLaplacian",
        "moments": "float[3 N]",
        "q": "Polynomial",
        "patterns": "float[N patterns]",
        "pulled": "float[N patterns]",
        "capacitance": "float[patterns], positive",
        "memory": "float[], a correlation",
        "nugget": "float[], positive",
        "lags": "(_) int",
    }),
    "Polynomial": (Polynomial, {
        "constant": "float[], not negative",
        "linear": "float[], not negative",
        "quadratic": "float[], not negative",
    }),
    "SparseLaplacian": (SparseLaplacian, {
        "diagonal": "float[N]",
        "slot_values": "float[N slots]",
        "slot_columns": "int[N slots], a vertex",
        "list_values": "float[listed]",
        "list_rows": "int[listed], a vertex",
        "list_columns": "int[listed], a vertex",
        "order": "int[N], a vertex",
        "position": "int[N], a vertex",
        "bound": "float[]",
        "coarser": "(_) Coarser",
        "is_simple": "bool[] | None",
    }),
    "Coarser": (Coarser, {
        "groups": "int[fine], not negative",
        "shape": "float[fine]",
        "mass": "float[N]",
        "L": "SparseLaplacian",
    }),

    # The calibration.
    "Calibration": (Calibration, {
        "adjustments": "Adjustments",
        "typical_deviation": "float[] | float, positive",
        "largest_deviation": "float[] | float, positive",
        "network": "Network | None",
    }),
    "Adjustments": (Adjustments, {
        "shares": "float[others]",
        "depth_shares": "float[others]",
        "disagreement": "float[]",
        "log_factor": "float[]",
        "volatility_power": "float[]",
        "surprise_power": "float[]",
        "height_slope": "float[]",
        "depth_power": "float[]",
        "bound_push": "float[]",
        "bound_widening": "float[]",
        "tail_logit": "float[]",
    }),
    "Network": (Network, {
        "centre": "float[inputs 1]",
        "spread": "float[inputs 1], positive",
        "low": "float[inputs 1]",
        "high": "float[inputs 1]",
        "layers": "(_) Layer",
        "stays_within": "bool",
    }),
    "Layer": (Layer, {
        "weights": "float[out _]",
        "bias": "float[out 1]",
    }),
    # Format 3 adds a map's model. C and D count its fixed and its varying covariates.
    "MapModel": (MapModel, {
        "standards": "Standards",
        "members": "(_) MapMember",
        "bounds": "(2) float, a number or infinite",
        "record": "Record",
        "labels": "MapLabels",
    }),
    "Standards": (Standards, {
        "frame": "Frame",
        "fixed": "MapScaling",
        "varying": "MapScaling",
    }),
    "Frame": (Frame, {
        "geographic": "bool",
        "centre": "float[3]",
        "axes": "float[3 3]",
        "spread": "float, positive",
    }),
    "MapScaling": (scales.Scaling, {
        "centre": "float[count]",
        "spread": "float[count], positive or infinite",
        "low": "float[count]",
        "high": "float[count]",
    }),
    "MapMember": (maps.Member, {
        "weight": "float, not negative",
        "share": "float, not negative",
        "scale": "Scale",
        "prior": "FieldPrior",
        "pooling": "Pooling",
        "widening": "Widening",
        "coefficients": "float[2 COVARIATES]",
    }),
    "Scale": (scales.Scale, {
        "origin": "float",
        "unit": "float, positive",
        "rooted": "bool",
    }),
    "FieldPrior": (FieldPrior, {
        "covariance": "Matern",
        "nugget": "float, positive",
        "slopes": "float[COVARIATES], positive",
        "variance": "float, positive",
    }),
    "Matern": (Matern, {
        "smoothness": "float[parts], a half or three halves",
        "ranges": "float[parts], positive",
        "sills": "float[parts], positive",
        "stretch": "float[2]",
        "distances": "float[C], not negative",
    }),
    "Pooling": (VariancePrior, {
        "variance": "float, positive",
        "worth": "float, positive",
    }),
    "Widening": (ConformalFactor, {
        "levels": "float[bins]",
        "factors": "float[bins]",
    }),
    "Record": (Record, {
        "stations": "Located",
        "table": "float[T S], finite or NaN",
        "noise": "float[S], not negative",
    }),
    "Located": (Located, {
        "xy": "float[S 2]",
        "fixed": "float[S C]",
        "varying": "float[T S D]",
    }),
    "MapLabels": (MapLabels, {
        "stations": "(S) str",
        "times": "(T) str",
        "covariates": "(COVARIATES) str",
        "crs": "str",
        "unread": "(unread) str",
        "unread_sites": "float[unread _], finite or NaN",
    }),
}
# fmt: on
