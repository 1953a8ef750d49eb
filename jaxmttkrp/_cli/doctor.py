"""Show versions and devices, and check each back end against the host.

The exit status is 1 if a back end gives a wrong answer, or if one that is not optional cannot run.
"""

import argparse
import platform
from collections.abc import Iterator
from typing import Any

from jaxmttkrp._backends import BACKENDS, backend_named
from jaxmttkrp._util.errors import DisagreementError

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
    """The command has no options."""


def run(args: argparse.Namespace) -> int:
    """Run the command."""
    import jax

    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(", ".join(_versions()))
    kinds: dict[str, list[Any]] = {}
    for device in jax.local_devices():
        kinds.setdefault(device.device_kind, []).append(device)
    print("\nOn the host")
    on_host = [name for name in BACKENDS if backend_named(name).on_host]
    failures = sum(_check(name, jax.local_devices()[0], "float64") for name in on_host)
    for kind, (device, *more) in kinds.items():
        print(f"\nOn {kind} ({1 + len(more)} device{'s' * bool(more)})")
        for name in (name for name in BACKENDS if name not in on_host):
            if need := backend_named(name).unsuited(device):
                print(f"  {name:<27}not usable: it needs {need}")
            else:
                failures += sum(_check(name, device, dtype) for dtype in ("float32", "float64"))
    print("\nSome checks FAILED." if failures else "\nEvery usable back end agrees with the host.")
    return int(failures > 0)


def _versions() -> Iterator[str]:
    # Imported here because no other command should wait for it.
    from importlib import metadata

    for name in _PACKAGES:
        for found in list(metadata.distributions(name=name))[:1]:
            yield f"{name} {found.version}"


def _check(backend: str, device: Any, dtype: str) -> bool:
    """Print a probe's outcome, and return whether it is a failure."""
    import numpy as np

    from jaxmttkrp._backends.choice import probe, reason

    try:
        error = probe(backend, device, np.dtype(dtype))
    except Exception as problem:
        failed = isinstance(problem, DisagreementError) or not backend_named(backend).optional
        outcome = f"{'FAILED' if failed else 'not usable'}: {reason(problem)}"
    else:
        failed, outcome = False, f"ok, relative error {error:.0e}"
    print(f"  {backend:<18}{dtype:<9}{outcome}", flush=True)
    return failed
