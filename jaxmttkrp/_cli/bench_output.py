"""The report of `bench`, which is its JSON object, as tables and as a picture."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmttkrp._cli import inputs
from jaxmttkrp._cli.columns import aligned
from jaxmttkrp._formats.hybrid import FORMATS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Report = Mapping[str, Any]

_SETTINGS = "rank {rank}, {backend} on {device}, {dtype}"


def as_text(report: Report) -> str:
    """A table by format and mode, and one by format."""
    speeds = [["format", "mode", "ms", "GFLOP/s"]]
    totals = [["format", "MB", "preprocessing s", "first calls s", "sweep ms", "sweeps to repay"]]
    notes = [
        "GFLOP/s counts order x nonzeros x rank operations in every format. A sweep is an MTTKRP",
        "in every mode. First calls include compiling, which the sweeps to repay leave out.",
    ]
    for format, result in report["formats"].items():
        speeds += [
            [format, str(number), f"{mode['seconds'] * 1e3:.3f}", f"{mode['gflops']:.2f}"]
            for number, mode in enumerate(result["modes"], 1)
        ]
        totals.append(
            [
                format,
                f"{result['bytes'] / 1e6:.2f}",
                f"{result['preprocessing_seconds']:.3f}",
                f"{sum(mode['first_call_seconds'] for mode in result['modes']):.3f}",
                f"{result['sweep_seconds'] * 1e3:.3f}",
                _repaid(report, format),
            ]
        )
        for group in result["merged_modes"]:
            modes = " and ".join(str(mode + 1) for mode in group)
            notes.append(f"{format} merges modes {modes}. With --no-merge it is as in the paper.")
    if report["out_of_memory"]:
        notes.append(f"Out of memory: {', '.join(report['out_of_memory'])}.")
    heading = f"{inputs.describe(report['shape'], report['nnz'])}\n{_SETTINGS.format(**report)}"
    return "\n\n".join([heading, aligned(speeds), aligned(totals), "\n".join(notes)])


def as_figure(report: Report, tensor: str) -> "Figure":
    """Bars of the rate in each mode, of the preprocessing time, and of the sweeps that repay it."""
    from jaxmttkrp._models.figures import new_figure

    results, figure = report["formats"], new_figure(12, 4)
    figure.set_layout_engine("constrained")
    rates, preprocessing, repay = figure.subplots(1, 3, width_ratios=[2, 1, 1])
    names = [format.upper() for format in results]
    colours = [f"C{FORMATS.index(format)}" for format in results]

    modes, width = np.arange(1, len(report["shape"]) + 1), 0.8 / len(results)
    for place, result in enumerate(results.values()):
        centres = modes + (place - (len(results) - 1) / 2) * width
        heights = [mode["gflops"] for mode in result["modes"]]
        rates.bar(centres, heights, width, color=colours[place], label=names[place])
    rates.set(xticks=modes, xlabel="mode", ylabel="GFLOP/s")
    rates.margins(y=0.2)  # room for the legend
    rates.legend(ncols=len(results), loc="upper center", frameon=False)

    seconds = [result["preprocessing_seconds"] for result in results.values()]
    preprocessing.bar_label(preprocessing.bar(names, seconds, color=colours), fmt="%.3g")
    preprocessing.set(ylabel="preprocessing, seconds")

    sweeps = [result["sweeps_to_repay"] or 0 for result in results.values()]
    repay.bar_label(repay.bar(names, sweeps, color=colours), [_repaid(report, f) for f in results])
    repay.set(ylabel="sweeps to repay it", ylim=(0, 1.1 * max(*sweeps, 1)))
    repay.locator_params(axis="y", integer=True)

    about = inputs.describe(report["shape"], report["nnz"])
    title = f"{os.path.basename(tensor)}: {about}\n{_SETTINGS.format(**report)}"
    figure.suptitle(title, parse_math=False)
    return figure


def _repaid(report: Report, format: str) -> str:
    sweeps = report["formats"][format]["sweeps_to_repay"]
    return (
        "baseline" if format == report["baseline"] else "never" if sweeps is None else str(sweeps)
    )
