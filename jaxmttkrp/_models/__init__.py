"""Reading a fitted model: tables, plots, predictions and scores."""

from jaxmttkrp._models.compare import core_consistency, match_score
from jaxmttkrp._models.components import ComponentTable, top_components
from jaxmttkrp._models.curves import plot_convergence, plot_ranks
from jaxmttkrp._models.factor_plot import factor_figure, plot_factors
from jaxmttkrp._models.figures import check_plot_path, save_figure
from jaxmttkrp._models.labelled import LabelledModel
from jaxmttkrp._models.predict import predict

__all__ = [
    "ComponentTable",
    "LabelledModel",
    "check_plot_path",
    "core_consistency",
    "factor_figure",
    "match_score",
    "plot_convergence",
    "plot_factors",
    "plot_ranks",
    "predict",
    "save_figure",
    "top_components",
]
