"""Write a tensor or a table as a tensor file of another format."""

import argparse
import sys

from jaxmttkrp._cli import inputs
from jaxmttkrp._io.tensor_files import FILE_TYPES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_input_arguments(parser)
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help="the file to write; a last suffix .gz, .bz2 or .xz compresses it",
    )
    parser.add_argument(
        "-t",
        "--type",
        choices=FILE_TYPES,
        help="the format; tns and coo mean frostt (default: by the suffix, or else frostt)",
    )
    inputs.add_stem_argument(parser)


def run(args: argparse.Namespace) -> None:
    loaded, written = inputs.rewrite(args, args.output, args.type)
    size = inputs.describe(loaded.tensor.shape, loaded.tensor.nnz)
    # Standard output may be the file.
    stream = sys.stderr if args.output.startswith("/dev/") else sys.stdout
    print(f"Wrote {', '.join(written)}: {size}", file=stream)
