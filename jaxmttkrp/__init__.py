"""Sparse MTTKRP and CP decomposition for JAX."""

from jaxmttkrp._api import build_schedule, mttkrp, squared_error
from jaxmttkrp._compact import drop_empty_slices
from jaxmttkrp._decomp.als import cp_als
from jaxmttkrp._decomp.completion import cp_complete
from jaxmttkrp._decomp.poisson import cp_apr
from jaxmttkrp._decomp.restarts import best_of
from jaxmttkrp._example import load_example
from jaxmttkrp._interop import as_model, as_tensor, to_pyttb, to_tensorly
from jaxmttkrp._io.model_files import load_model, save_model
from jaxmttkrp._io.table import from_table
from jaxmttkrp._io.tensor_files import load, save
from jaxmttkrp._model import CPModel
from jaxmttkrp._parts import load_part
from jaxmttkrp._results import (
    core_consistency,
    match_score,
    plot_convergence,
    plot_factors,
    predict,
    top_components,
)
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._stats import stats
from jaxmttkrp._tensor import SparseTensor

__all__ = [
    "CPModel",
    "Schedule",
    "SparseTensor",
    "as_model",
    "as_tensor",
    "best_of",
    "build_schedule",
    "core_consistency",
    "cp_als",
    "cp_apr",
    "cp_complete",
    "drop_empty_slices",
    "from_table",
    "load",
    "load_example",
    "load_model",
    "load_part",
    "match_score",
    "mttkrp",
    "plot_convergence",
    "plot_factors",
    "predict",
    "save",
    "save_model",
    "squared_error",
    "stats",
    "to_pyttb",
    "to_tensorly",
    "top_components",
]
