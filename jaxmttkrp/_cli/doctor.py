"""Show versions and devices, and check each back end against the host.

The exit status is 1 if a back end gives a wrong answer, or if one that is not optional cannot run.
"""

import argparse
import json
import os
import platform
from collections.abc import Iterator
from typing import Any

from jaxmttkrp._backends import BACKENDS, backend_named
from jaxmttkrp._cli.runtime import at_least
from jaxmttkrp._io.atomic import atomic_write, check_writable
from jaxmttkrp._util.errors import DisagreementError

Record = dict[str, Any]

_PACKAGES = (
    "jaxmttkrp",
    "jax",
    "jaxlib",
    "jax-cuda12-plugin",
    "jax-cuda13-plugin",
    "llvmlite",
    "numpy",
    "scipy",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument_group("a report on this machine").add_argument
    add(
        "--report",
        metavar="FILE",
        help="also check the solvers, time each format on synthetic tensors, and write it as JSON",
    )
    add(
        "--nonzeros",
        type=at_least(1000),
        default=4_000_000,
        metavar="N",
        help="in each of those tensors (default: 4000000)",
    )
    add(
        "--backend",
        choices=list(BACKENDS),
        help="the one to report on (default: all that auto can take on the default device)",
    )


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    import jax

    if args.report is not None:
        check_writable(args.report)
    system = f"Python {platform.python_version()} on {platform.platform()}"
    print(system, ", ".join(_versions()), sep="\n")
    kinds: dict[str, list[Any]] = {}
    for device in jax.local_devices():
        kinds.setdefault(device.device_kind, []).append(device)
    print("\nOn the host")
    on_host = [name for name in BACKENDS if backend_named(name).on_host]
    checks = [_check(name, jax.local_devices()[0], "float64") for name in on_host]
    for kind, (device, *more) in kinds.items():
        print(f"\nOn {kind} ({1 + len(more)} device{'s' * bool(more)})")
        for name in (name for name in BACKENDS if name not in on_host):
            backend = backend_named(name)
            if need := backend.unsuited(device) or backend.obstacle(device):
                print(f"  {name:<27}not usable: it needs {need}")
                checks.append({"backend": name, "device": kind, "ok": True, "needs": need})
            else:
                checks += [_check(name, device, dtype) for dtype in ("float32", "float64")]
    if args.report is not None:
        checks += _report(args, system, checks)
    failed = not all(check["ok"] for check in checks)
    print("\nSome checks FAILED." if failed else "\nEvery usable back end agrees with the host.")
    return int(failed)


def _report(args: argparse.Namespace, system: str, probes: list[Record]) -> list[Record]:
    """Write the report, and return its further checks."""
    import jax

    from jaxmttkrp._cli import report

    working = [p["backend"] for p in probes if p.get("dtype") == "float32" and "error" in p]
    backends = [name for name in dict.fromkeys(working) if backend_named(name).automatic]
    backends = [args.backend] if args.backend else backends
    solvers, timings = report.check_solvers(backends), report.time_variants(backends, args.nonzeros)
    contents = {
        "version": 1,
        "system": system,
        "packages": list(_versions()),
        "devices": [device.device_kind for device in jax.local_devices()],
        "driver": jax.local_devices()[0].client.platform_version,
        "xla_flags": os.environ.get("XLA_FLAGS", ""),
        "probes": probes,
        "solvers": solvers,
        "timings": timings,
    }
    with atomic_write(args.report) as file:
        file.write(json.dumps(contents, indent=1).encode())
    print(f"\nWrote {args.report}. Please attach it to an issue, whatever it says.")
    return solvers + timings


def _versions() -> Iterator[str]:
    # Imported here because no other command should wait for it.
    from importlib import metadata

    for name in _PACKAGES:
        for found in list(metadata.distributions(name=name))[:1]:
            yield f"{name} {found.version}"


def _check(backend: str, device: Any, dtype: str) -> Record:
    """Print and return a probe's outcome. It is `ok` unless it counts as a failure."""
    import numpy as np

    from jaxmttkrp._building.choice import probe, reason

    record: Record = {"backend": backend, "device": device.device_kind, "dtype": dtype}
    try:
        error = probe(backend, device, np.dtype(dtype))
    except Exception as problem:
        failed = isinstance(problem, DisagreementError) or not backend_named(backend).optional
        outcome = f"{'FAILED' if failed else 'not usable'}: {reason(problem)}"
        record |= {"ok": not failed, "problem": str(problem)}
    else:
        outcome = f"ok, relative error {error:.0e}"
        record |= {"ok": True, "error": error}
    print(f"  {backend:<18}{dtype:<9}{outcome}", flush=True)
    return record
