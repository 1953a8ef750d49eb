"""Show a saved model's components, and write its factors as CSV with their labels."""

import argparse

import numpy as np

from jaxmttkrp._cli import questions
from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._io.atomic import atomic_group
from jaxmttkrp._io.model_files import stem_path
from jaxmttkrp._models import (
    LabelledModel,
    check_plot_path,
    component_table,
    factor_figure,
    save_figure,
)
from jaxmttkrp._tensor.model import TuckerModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_model_argument(parser)
    add = parser.add_argument
    add("-s", "--stem", help="write STEM.modeN.csv for each mode, and STEM.weights.csv or core.csv")
    add("--top", type=at_least(0), default=5, help="labels per component (default: 5)")
    add("--plot", metavar="FILE", help="plot the factors, as .png, .svg or .pdf")


def run(args: argparse.Namespace) -> None:
    if args.plot:
        check_plot_path(args.plot)
    m = LabelledModel.load(args.model)
    written = [] if args.stem is None else _write_factors(m, args.stem)
    if args.plot:
        save_figure(factor_figure(m, base=1), args.plot)
        written.append(args.plot)
    if args.top:
        print(component_table(m, None, args.top, base=1))
    if written:
        print(f"Wrote {', '.join(written)}")


def _write_factors(m: LabelledModel, stem: str) -> list[str]:
    import pyarrow as pa

    from jaxmttkrp._io.table.writing import write_table
    from jaxmttkrp._models.answers import factor_frame

    frames = {f"mode{mode + 1}": factor_frame(m, mode, 1) for mode in range(len(m.mode_names))}
    if isinstance(m.model, TuckerModel):
        places = np.indices(m.model.rank).reshape(len(frames), -1) + 1
        frames["core"] = pa.table([*places, m.model.core.ravel()], [*frames, "value"])
    else:
        components = range(1, m.model.rank + 1)
        frames["weights"] = pa.table({"component": components, "weight": m.model.weights})
    paths = [stem_path(stem, f"{name}.csv") for name in frames]
    with atomic_group() as create:
        for path, frame in zip(paths, frames.values(), strict=True):
            write_table(path, [frame], create)
    return paths
