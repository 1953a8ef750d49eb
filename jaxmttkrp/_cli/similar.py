"""List the labels of one mode that are most like a given one, such as films like this film."""

import argparse

from jaxmttkrp._cli import questions
from jaxmttkrp._models import LabelledModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_model_argument(parser)
    parser.add_argument("mode", metavar="MODE", help="the mode, by name or number")
    parser.add_argument("label", metavar="LABEL", help="a label or a name in it")
    questions.add_list_arguments(parser)


def run(args: argparse.Namespace) -> None:
    questions.check_output(args.output, [args.model])
    m = LabelledModel.load(args.model)
    frame = m.similar(questions.mode_number(m, args.mode), args.label, count=args.count)
    if args.output:
        questions.write_frames(args.output, [frame])
    else:
        questions.print_list(frame)
