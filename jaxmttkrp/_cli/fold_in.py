"""Extend a saved model by new labels of one mode, such as a new user or month, without a refit."""

import argparse

from jaxmttkrp._cli import questions
from jaxmttkrp._cli.table_options import add_combining_arguments, names_files
from jaxmttkrp._models import LabelledModel


def add_arguments(parser: argparse.ArgumentParser) -> None:
    questions.add_model_argument(parser)
    add = parser.add_argument
    add("table", metavar="TABLE", help="the rows of the new labels")
    add("-o", "--output", metavar="FILE", required=True, help="the .npz to write; may be MODEL")
    add("--mode", help="the mode to extend (default: the only one with new labels)")
    add("--update", action="store_true", help="also update known labels (default mode: the first)")
    add("--replace", action="store_true", help="the same, where TABLE has all their rows")
    add_combining_arguments(questions.add_table_arguments(parser))


def run(args: argparse.Namespace) -> None:
    questions.check_output(args.output, [args.table, *names_files(args)])
    old = LabelledModel.load(args.model)
    mode = None if args.mode is None else questions.mode_number(old, args.mode)
    if updating := args.update or args.replace:
        new = old.update(args.table, mode or 0, replace=args.replace, **questions.reading(args))
    else:
        new = old.fold_in(args.table, mode, **questions.reading(args))
    new.save(args.output)
    if updating:
        print(f"Wrote {args.output}: updated {old.mode_names[mode or 0]}")
    elif new.model.shape == old.model.shape:
        print(f"Wrote {args.output}: periods that were empty now have rows")
    for name, before, after in zip(old.mode_names, old.model.shape, new.model.shape, strict=True):
        if after > before:
            print(f"Wrote {args.output}: {name} grew from {before} to {after}")
