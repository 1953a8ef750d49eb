"""Which back end runs a schedule, and the probe that checks one against the host."""

import functools
import types
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmttkrp._backends import BACKENDS, backend_named
from jaxmttkrp._building.builder import Builder
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._schedule.layout import Schedule
from jaxmttkrp._schedule.placement import Placement
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.errors import DisagreementError, warn
from jaxmttkrp._util.process import check_jax_can_run


def resolve_backend(name: str, device: jax.Device | None, dtype: np.dtype) -> str:
    """The back end that `name` means on `device`, which is `None` for the host."""
    if device is not None:
        check_jax_can_run()
    if name == "auto":
        return _first_that_works(device, dtype)
    backend = backend_named(name)
    if need := backend.unsuited(device):
        raise ValueError(
            f"the {name} back end needs {need}, but the device is {device}; use backend='auto'"
        )
    if need := backend.obstacle(device):
        raise ValueError(f"the {name} back end needs {need}; use backend='auto'")
    return name


def laid_out_for_a_gpu(entries: Entries, format: Format) -> Schedule:
    """The schedule that `auto` makes on a recent GPU, in NumPy arrays, only for counting."""
    gpu: Any = types.SimpleNamespace(platform="gpu")
    name = next(_candidates(gpu))
    costs, host = backend_named(name).costs(gpu.platform), Placement(on_host=True)
    builder = Builder(format, name, np.dtype(jax.dtypes.canonicalize_dtype(float)), costs, host)
    return builder.schedule([entries], variable=False, merge=True)


def probe(backend: str, device: jax.Device, dtype: np.dtype) -> float:
    """The relative error of a tiny MTTKRP on `device`, against a dense product on the host.

    Raises:
        DisagreementError: if that is more than rounding. A compiler's errors pass through.
    """
    # JAX's tracing state belongs to a thread, so a new one is clear of the caller's `jit` and of
    # `ensure_compile_time_eval`, under which a Pallas kernel cannot be traced.
    with ThreadPoolExecutor(1) as pool:
        error = pool.submit(_relative_error, backend, device, dtype).result()
    if not error <= 100 * np.finfo(dtype).eps:
        raise DisagreementError(f"it disagrees with the host, by a relative error of {error:.1e}")
    return error


def reason(error: Exception) -> str:
    """Why a probe failed, in one line. A compiler's message can run to pages."""
    line = str(error).strip().partition("\n")[0][:300]
    return line if isinstance(error, DisagreementError) else f"{type(error).__name__}: {line}"


def _candidates(device: jax.Device) -> Iterator[str]:
    """The back ends that `auto` may take, in its order. Each is imported when its turn comes."""
    for name in BACKENDS:
        if (backend := backend_named(name)).automatic and not backend.unsuited(device):
            yield name


@functools.cache
def _first_that_works(device: jax.Device, dtype: np.dtype) -> str:
    failures = []
    for name in _candidates(device):
        backend = backend_named(name)
        if need := backend.obstacle(device):
            failures.append(f"{name} needs {need}")
            continue
        try:
            if backend.optional:
                probe(name, device, dtype)
        except Exception as error:  # an import, a lowering, a compiler and a driver can each fail
            failures.append(
                f"{name} failed its {dtype} probe on {device.device_kind}: {reason(error)}"
            )
            continue
        if failures:
            message = f"using the {name} back end, since {', and '.join(failures)}"
            warn(message, RuntimeWarning)
        return name
    raise RuntimeError(f"no back end runs on {device}: {'; '.join(failures)}")


def _relative_error(backend: str, device: jax.Device, dtype: np.dtype) -> float:
    # Some slices take several blocks, and others a few nonzeros; the rank fills no tile.
    rng, shares = np.random.default_rng(0), np.array([0.6] * 3 + [0.02] * 9)[:, None, None]
    dense = rng.random((12, 24, 7)) * (rng.random((12, 24, 7)) < shares)
    dense[:, 0, 0] = 1
    factors = [rng.random((length, 13)).astype(dtype) for length in dense.shape]
    entries = Entries([c.astype(np.int32) for c in dense.nonzero()], dense[dense != 0], dense.shape)
    kernels = backend_named(backend)
    placement, costs = Placement(on_host=kernels.on_host), kernels.costs(device.platform)
    builder = Builder(Format("hb-csf", 4, 32), backend, dtype, costs, placement)
    run = functools.partial(kernels.mttkrp, mode=0)
    with (
        jax.enable_x64(dtype == np.float64),
        jax.default_device(device),
        jax.transfer_guard("allow"),
    ):
        core = builder.schedule([entries], variable=False, merge=False)._core
        result = np.asarray((run if kernels.on_host else jax.jit(run))(core, [None, *factors[1:]]))
    expected = np.einsum("ijk,jr,kr->ir", dense, *factors[1:])
    return float(np.abs(result / expected - 1).max())
