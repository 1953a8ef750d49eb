"""List the labels of one mode with the highest predictions, such as the best films for a user."""

import argparse

from jaxmttkrp._cli import questions
from jaxmttkrp._models import LabelledModel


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
    add("--each", metavar="MODE", help="answer for every label of this mode, as CSV")
    add("--for", dest="users", metavar="FILE", help="with --each: only these labels, one a line")
    add("--among", metavar="FILE", help="rank only these labels, one a line")
    add("--without", metavar="TABLE", help="leave out what this table has with the given labels")
    questions.add_list_arguments(parser)
    questions.add_table_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from jaxmttkrp._models.recommending import Question, top_frames

    questions.check_output(args.output, [args.model, args.without, args.users, args.among])
    m = LabelledModel.load(args.model)
    given: dict[int, object] = {questions.mode_number(m, mode): label for mode, label in args.given}
    if len(given) < len(args.given):
        raise ValueError("a mode is given twice; for many labels, use --each and --for")
    each = None if args.each is None else questions.mode_number(m, args.each)
    if args.users:
        if each is None or each in given:
            raise ValueError("--for needs --each MODE, and no MODE=LABEL for that mode")
        given[each] = _lines(args.users)
    among = _lines(args.among) if args.among else None
    mode, reading = questions.mode_number(m, args.mode), questions.reading(args)
    frames = top_frames(m, Question(mode, given, args.count, each, among, args.without, reading))
    if args.output or each is not None:
        questions.write_frames(args.output, frames)
    else:
        questions.print_list(next(frames))


def _lines(path: str) -> list[str]:
    with open(path, encoding="utf-8-sig") as file:
        labels = list(filter(None, map(str.strip, file)))
    if not labels:
        raise ValueError(f"{path} lists no label")
    return labels


def _pair(text: str) -> tuple[str, str]:
    mode, equals, label = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected MODE=LABEL, such as user=196, not {text!r}")
    return mode, label
