"""Look for duplicates and empty slices in a tensor, and optionally remove them."""

import argparse

from jaxmttkrp._cli import inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser)
    parser.add_argument(
        "--fix",
        metavar="FILE",
        help="write the tensor with duplicates summed and empty slices dropped, and the old "
        "indices as modeN.map",
    )
    inputs.add_stem_argument(parser)
    # Empty slices are counted by dropping them, which also lets the indices be raw ids.
    parser.set_defaults(drop_empty=True)


def _fate(args: argparse.Namespace) -> str:
    if args.aggregate == "any":
        return ", and become one entry of 0 or 1"
    if args.value is None:
        return ", and are counted"
    if args.aggregate is None:
        return "; their values are summed, unless --aggregate says otherwise"
    return f"; the {args.aggregate} of their values is taken"


def run(args: argparse.Namespace) -> None:
    written: list[str] = []
    if args.fix is None:
        loaded = inputs.load_input(args)
    else:
        loaded, written = inputs.rewrite(args, args.fix)
    x = loaded.tensor
    # A table's repeats are rows, and were never nonzeros.
    nnz = x.nnz if args.modes else loaded.old_nnz
    print(f"{args.tensor}: {inputs.describe(loaded.old_shape, nnz)}")
    empty = [old - new for old, new in zip(loaded.old_shape, x.shape, strict=True)]
    duplicates = loaded.old_nnz - x.nnz
    if duplicates and args.modes:
        print(f"{duplicates} of {loaded.old_nnz} rows repeat the labels of another{_fate(args)}.")
    elif duplicates:
        print(f"{duplicates} duplicate{'s' * (duplicates > 1)} found.")
    if total := sum(empty):
        modes = ", ".join(f"{n} in mode {mode + 1}" for mode, n in enumerate(empty) if n)
        print(f"{total} empty slice{'s' * (total > 1)} found: {modes}.")
    if not duplicates and not total:
        print("No errors found.")
    if written:
        print(f"Wrote {', '.join(written)}: {inputs.describe(x.shape, x.nnz)}")
