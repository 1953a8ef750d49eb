"""List the labels of one mode with the highest predictions, such as the best films for a user."""

import argparse

from jaxmttkrp._cli import questions
from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._models import LabelledModel
from jaxmttkrp._models.labels import pad, shorten, text_width

_LABEL_WIDTH = 70


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_model_argument(parser)
    add = parser.add_argument
    add("mode", metavar="MODE", help="the mode to rank, by name or number")
    add(
        "given",
        nargs="*",
        type=_pair,
        metavar="MODE=LABEL",
        help="a label or a name in another mode; modes that are not given are averaged over",
    )
    add("-n", "--count", type=at_least(1), default=10, help="how many labels (default: 10)")
    add("--without", metavar="TABLE", help="leave out what this table has with the given labels")
    add("-o", "--output", metavar="FILE", help="write a .csv, .tsv or .parquet file instead")
    questions.add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    questions.check_output(args.output, [args.model, args.without])
    m = LabelledModel.load(args.model)
    given = {questions.mode_number(m, mode): label for mode, label in args.given}
    if len(given) < len(args.given):
        raise ValueError("a mode is given twice")
    mode = questions.mode_number(m, args.mode)
    frame = m.top(mode, given, count=args.count, without=args.without, **questions.reading(args))
    if args.output:
        questions.write_frames(args.output, [frame])
        return
    *labels, (title, predictions) = frame.to_pydict().items()
    columns = []
    for name, cells in labels:
        texts = [shorten(cell or "", _LABEL_WIDTH) for cell in (name, *cells)]
        columns.append([pad(text, max(map(text_width, texts))) for text in texts])
    columns.append([title, *(f"{number:{len(title)}.4g}" for number in predictions)])
    print("\n".join("  ".join(row) for row in zip(*columns, strict=True)))


def _pair(text: str) -> tuple[str, str]:
    mode, equals, label = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected MODE=LABEL, such as user=196, not {text!r}")
    return mode, label
