"""The tensor that a command works on: its options, reading it, and writing it out again."""

import argparse
import os
import queue
import threading
import warnings
from collections.abc import Callable
from typing import Any

from jaxmttkrp._cli.table_options import add_table_arguments, names_files, table_keywords
from jaxmttkrp._interop import drop_empty_slices
from jaxmttkrp._io.atomic import Opener, atomic_group, check_distinct, check_writable
from jaxmttkrp._io.compression import format_suffix
from jaxmttkrp._io.model_files import stem_path
from jaxmttkrp._io.tensor_files import Loaded, compacted, output_format, read_tensor, write_tensor
from jaxmttkrp._io.text.blocks import write_rows
from jaxmttkrp._io.text.header import TABLE_ADVICE

_EXAMPLE = "example:flights"
_LARGE_FILE = 1 << 20


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add TENSOR and the options that say how to read it."""
    parser.add_argument(
        "tensor",
        metavar="TENSOR",
        help=f"a tensor file, plain or compressed; a table, with --modes; or {_EXAMPLE}",
    )
    group = parser.add_argument_group("reading TENSOR")
    group.add_argument(
        "--index-base",
        type=_bases,
        metavar="B[,B...]",
        help="the first index, 0 or 1, of all modes or of each (default: found from the file)",
    )
    group.add_argument(
        "--maps",
        type=lambda text: [path or None for path in text.split(",")],
        metavar="FILE,FILE...",
        help="a .map file of labels for each mode; leave a place empty for a mode with none",
    )
    group.add_argument(
        "--drop-empty",
        action="store_true",
        help="renumber each mode without its empty slices, as raw ids need",
    )
    add_table_arguments(parser)


def load_input(args: argparse.Namespace) -> Loaded:
    """Read the tensor that the options of `add_input_arguments` describe."""
    table_options = _table_options(args)
    if args.modes is None and not args.tensor.startswith("example:"):
        return _read_file(args)

    if args.index_base is not None or args.maps is not None:
        raise ValueError("--index-base and --maps are for tensor files, not for tables")
    # Imported here because reading a tensor file should not wait for the code for tables.
    from jaxmttkrp._io.example import load_example
    from jaxmttkrp._io.table import from_table

    if not args.tensor.startswith("example:"):
        x = from_table(args.tensor, args.modes, **table_options)
    elif args.tensor != _EXAMPLE or args.modes is not None:
        raise ValueError(f"the bundled example is {_EXAMPLE}, and takes no --modes")
    else:
        x = load_example()
    rows = x.nnz + x.origin.repeats
    if args.drop_empty:
        return compacted(*drop_empty_slices(x), [1] * x.ndim, x.shape, rows)
    return Loaded(x, x.shape, rows)


def file_size(args: argparse.Namespace) -> int:
    """The bytes of a tensor file, or -1 for a table, a pipe or the example."""
    is_file = not args.modes and os.path.isfile(args.tensor)
    return os.path.getsize(args.tensor) if is_file else -1


def begin_reading(args: argparse.Namespace) -> Callable[[], Loaded]:
    """A function to call once for the input. A large file is read meanwhile, as JAX is imported."""
    if args.coordinator:
        return lambda: load_input_part(args)
    if file_size(args) < _LARGE_FILE:
        return lambda: load_input(args)
    outcome: queue.SimpleQueue[Loaded | Exception] = queue.SimpleQueue()

    def read() -> None:
        try:
            outcome.put(load_input(args))
        except Exception as error:
            outcome.put(error)

    def wait() -> Loaded:
        if isinstance(found := outcome.get(), Exception):
            raise found
        return found

    # A daemon, so that neither Ctrl-C nor a refusal waits for the file.
    threading.Thread(target=read, daemon=True).start()
    return wait


def load_input_part(args: argparse.Namespace) -> Loaded:
    """This process's part of that tensor."""
    from jaxmttkrp._distributed.file_parts import part_of, read_part  # imports JAX

    _table_options(args)
    if not args.tensor.startswith("example:"):
        return read_part(args.tensor, args.index_base, None, args.maps)
    x = load_input(args).tensor
    part = part_of(x, slice(args.process_id, None, args.num_processes))
    return Loaded(part, part.shape, part.nnz)


def check_outputs(args: argparse.Namespace, paths: list[str], plots: list[str]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other."""
    from jaxmttkrp._models import check_plot_path

    check_distinct(paths + plots, [args.tensor, *names_files(args), *(args.maps or ())])
    for path in paths + plots:
        (check_plot_path if path in plots else check_writable)(path)


def map_paths(args: argparse.Namespace, loaded: Loaded) -> list[str]:
    """Where the old indices go: `modeN.map` under `args.stem`, if any slice was dropped."""
    order = len(loaded.old_indices or ())
    paths = [stem_path(args.stem, f"mode{mode + 1}.map") for mode in range(order)]
    inputs = {os.path.realpath(path) for path in args.maps or () if path}
    for path in paths:
        if os.path.realpath(path) in inputs:
            raise ValueError(
                f"the old indices would replace the labels in {path}; give another --stem"
            )
    return paths


def write_maps(create: Opener, args: argparse.Namespace, loaded: Loaded) -> list[str]:
    """Write the files of `map_paths` with `atomic_write` or an `atomic_group`; name them."""
    paths = map_paths(args, loaded)
    for path, indices in zip(paths, loaded.old_indices or (), strict=True):
        with create(path) as file:
            write_rows(file, [indices])
    return paths


def add_stem_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--stem` to a command whose only numbered files are the maps."""
    parser.add_argument(
        "-s", "--stem", help="write the old indices to STEM.modeN.map (default: modeN.map)"
    )


def rewrite(
    args: argparse.Namespace, path: str, format: str | None = None
) -> tuple[Loaded, list[str]]:
    """Read the input, write it to `path` along with its maps, and name the files written."""
    format = output_format(path, format)
    check_writable(path)
    loaded = load_input(args)
    x = loaded.labelled() if format == "npz" else loaded.tensor
    with atomic_group() as create:
        maps = write_maps(create, args, loaded)
        write_tensor(create, path, x, format)
    return loaded, [path, *maps]


def describe(shape: tuple[int, ...], nnz: int) -> str:
    """A tensor's size in a few words."""
    return f"{' x '.join(map(str, shape))}, {nnz} nonzero{'s' * (nnz != 1)}"


def _table_options(args: argparse.Namespace) -> dict[str, Any]:
    keywords = table_keywords(args)
    if keywords and args.modes is None:
        name, given = next(iter(keywords.items()))
        flag = "no-" * (given is False) + name.replace("_", "-")
        raise ValueError(f"--{flag} is for a table, and needs --modes")
    return keywords


def _read_file(args: argparse.Namespace) -> Loaded:
    """Read a tensor file, with advice if its name says that it may be a table."""
    like_a_table = format_suffix(args.tensor) in (".csv", ".tsv")
    try:
        loaded = read_tensor(
            args.tensor, index_base=args.index_base, maps=args.maps, drop_empty=args.drop_empty
        )
    except ValueError as error:
        if like_a_table and TABLE_ADVICE not in str(error):
            raise ValueError(f"{error}; {TABLE_ADVICE}") from None
        raise
    if like_a_table:
        warnings.warn(f"{args.tensor} is read as indices and a value; {TABLE_ADVICE}", stacklevel=2)
    return loaded


def _bases(text: str) -> int | list[int]:
    bases = text.split(",")
    if not set(bases) <= {"0", "1"}:
        raise argparse.ArgumentTypeError(f"expected 0, 1 or a list such as 1,1,0, not {text!r}")
    return int(text) if len(bases) == 1 else list(map(int, bases))
