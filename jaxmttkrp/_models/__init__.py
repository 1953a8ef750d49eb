"""Reading a fitted model: tables, plots and predictions."""

from jaxmttkrp._models.components import ComponentTable, component_table, top_components
from jaxmttkrp._models.curves import plot_convergence, plot_ranks
from jaxmttkrp._models.factor_plot import factor_figure, plot_factors
from jaxmttkrp._models.figures import check_plot_path, save_figure
from jaxmttkrp._models.labelled import LabelledModel
from jaxmttkrp._models.predict import predict

__all__ = [
    "ComponentTable",
    "LabelledModel",
    "check_plot_path",
    "component_table",
    "factor_figure",
    "plot_convergence",
    "plot_factors",
    "plot_ranks",
    "predict",
    "save_figure",
    "top_components",
]
