"""Show versions and devices, and check each back end against the host.

The exit status is 1 if a back end gives a wrong answer, or if one that needs no Triton cannot run.
"""

import argparse
import platform
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends import choice as _backends

_PACKAGES = (
    "jaxmttkrp",
    "jax",
    "jaxlib",
    "jax-cuda12-plugin",
    "jax-cuda13-plugin",
    "numpy",
    "scipy",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no options."""


def run(args: argparse.Namespace) -> int:
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(", ".join(_versions()))
    kinds: dict[str, list[Any]] = {}
    for device in jax.local_devices():
        kinds.setdefault(device.device_kind, []).append(device)
    print("\nOn the host")
    failures = int(_check("numpy", jax.local_devices()[0], "float64"))
    for kind, devices in kinds.items():
        print(f"\nOn {kind} ({len(devices)} device{'s' * (len(devices) > 1)})")
        for backend in ("xla", "pallas", "pallas-interpret"):
            if backend == "pallas" and not _backends.is_gpu(devices[0]):
                print(f"  {backend:<27}not usable: it needs a GPU")
            else:
                failures += sum(_check(backend, devices[0], t) for t in ("float32", "float64"))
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
    try:
        error = _backends.probe(backend, device, np.dtype(dtype))
    except Exception as problem:
        # An old GPU or a JAX without Triton is no fault, since `auto` then takes XLA.
        failed = isinstance(problem, _backends.DisagreementError) or "pallas" not in backend
        outcome = f"{'FAILED' if failed else 'not usable'}: {_backends.reason(problem)}"
    else:
        failed, outcome = False, f"ok, relative error {error:.0e}"
    print(f"  {backend:<18}{dtype:<9}{outcome}", flush=True)
    return failed
