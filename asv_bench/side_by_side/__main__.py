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
from jaxmttkrp._backends import BACKENDS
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
        on_tensor = trials.Trials(tensor, args)
        for title, tools in (row for name in args.measures for row in getattr(on_tensor, name)()):
            rows.append({"measure": title, "tensor": tensor, "tools": tools})
            print(f"{tensor}: {title}", file=sys.stderr)
            if args.json:
                with atomic_write(args.json) as file:
                    file.write(json.dumps(record, indent=1).encode())
    return rows


def _program(text: str) -> Path:
    if not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"there is no program at {text}")
    return Path(text).resolve()


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m asv_bench.side_by_side", description=__doc__)
    found = [peer for peer in PEERS if importlib.util.find_spec(peer)]
    memory = round(psutil.virtual_memory().total / 2e9)
    add, count = parser.add_argument, at_least(1)
    add("tensors", nargs="*", default=tensors.NAMES, help="names or files (default: as for asv)")
    add("--splatt", type=_program, help="a single-precision SPLATT binary")
    add("--alto", nargs="+", type=_program, default=[], help="ALTO binaries; the fastest counts")
    add(
        "--backends", nargs="*", choices=BACKENDS, default=["xla"], help="ours, besides the default"
    )
    add("--peers", nargs="*", choices=found, default=found, help="default: all that are installed")
    add("--measures", nargs="+", choices=trials.MEASURES, default=["sweep"])
    add("--ranks", nargs="+", type=count, default=[32], help="default: 32")
    add("--sweeps", type=count, default=20, help="per run of ours (default: 20)")
    add("--peer-sweeps", type=count, default=3, help="per run of another peer (default: 3)")
    add("--repeats", type=count, default=3, help="runs of ours and SPLATT's (default: 3)")
    add("--timeout", type=float, default=300, help="seconds per process (default: 300)")
    add("--memory", type=float, default=memory, help=f"GB per process (default: {memory})")
    add("--json", type=Path, help="keep every sample here, rewritten after each row")
    add("--plot", type=Path, help="draw the ratios, as .png, .svg or .pdf")
    add("--show", nargs="+", type=Path, metavar="JSON", help="report these runs, and time nothing")
    args = parser.parse_args(argv)
    try:
        for path in filter(None, (args.json, args.plot)):
            check_writable(path)
        for tensor in () if args.show else args.tensors:
            tensors.path(tensor, ".npz")
    except (ValueError, OSError) as error:
        parser.error(str(error))
    return args


if __name__ == "__main__":
    main()
