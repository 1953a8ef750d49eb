"""Time jaxmttkrp and the peers that are found, and print Markdown tables."""

import argparse
import importlib.metadata
import importlib.util
import json
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import psutil

from asv_bench.benchmarks import tensors
from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._io.atomic import atomic_write, check_writable

from . import report, trials
from .child import cores
from .worker import PEERS


def main(argv: Sequence[str] | None = None) -> None:
    """Run the comparisons, or show those of earlier runs."""
    args = _arguments(argv)
    if args.show:
        rows = [row for file in args.show for row in json.loads(file.read_text())["rows"]]
    else:
        rows = _run(args)
    print(report.markdown(rows))
    if args.plot:
        report.plot(rows, args.plot)


def _run(args: argparse.Namespace) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    record = {
        "platform": platform.platform(),
        "device": jax.devices()[0].device_kind,
        "cores": cores(),
        "versions": {name: importlib.metadata.version(name) for name in ("jax", *args.peers)},
        "options": {key: getattr(args, key) for key in ("sweeps", "peer_sweeps", "repeats")},
        "rows": rows,
    }
    for tensor in args.tensors:
        for row in trials.rows(tensor, args):
            rows.append(row)
            print(f"{tensor}: {row['measure']}", file=sys.stderr)
            if args.json:
                with atomic_write(args.json) as file:
                    file.write(json.dumps(record, indent=1).encode())
    return rows


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m asv_bench.side_by_side", description=__doc__)
    found = [peer for peer in PEERS if importlib.util.find_spec(peer)]
    memory = round(psutil.virtual_memory().total / 2e9)
    add, count = parser.add_argument, at_least(1)
    add("tensors", nargs="*", default=tensors.NAMES, help="names or files (default: as for asv)")
    add("--splatt", type=lambda text: Path(text).resolve(), help="a single-precision SPLATT binary")
    add("--peers", nargs="*", choices=found, default=found, help="default: all that are installed")
    add("--measures", nargs="+", choices=("sweep", "read", "cold"), default=["sweep"])
    add("--ranks", nargs="+", type=count, default=[32], help="default: 32")
    add("--sweeps", type=count, default=20, help="per run of ours and SPLATT's (default: 20)")
    add("--peer-sweeps", type=count, default=3, help="per run of another peer (default: 3)")
    add("--repeats", type=count, default=3, help="runs of ours and SPLATT's (default: 3)")
    add("--timeout", type=float, default=300, help="seconds per process (default: 300)")
    add("--memory", type=float, default=memory, help=f"GB per process (default: {memory})")
    add("--json", type=Path, help="keep every sample here, rewritten after each row")
    add("--plot", type=Path, help="draw the ratios, as .png, .svg or .pdf")
    add("--show", nargs="+", type=Path, metavar="JSON", help="report these runs, and time nothing")
    args = parser.parse_args(argv)
    try:
        if args.splatt and not args.splatt.is_file():
            raise ValueError(f"there is no SPLATT at {args.splatt}")
        for path in filter(None, (args.json, args.plot)):
            check_writable(path)
        for tensor in () if args.show else args.tensors:
            tensors.path(tensor, ".npz")
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return args


if __name__ == "__main__":
    main()
