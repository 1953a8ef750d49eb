"""Which back end runs a schedule, and the probe that checks one against the host."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxmttkrp._distributed.placement import Placement
from jaxmttkrp._formats.hybrid import Format
from jaxmttkrp._ops import ops
from jaxmttkrp._schedule.build import Builder
from jaxmttkrp._schedule.costs import profile_for
from jaxmttkrp._tensor.entries import Entries
from jaxmttkrp._util.checks import checked_choice
from jaxmttkrp._util.errors import DisagreementError

BACKENDS = ("auto", "xla", "pallas", "pallas-interpret", "numpy")


def resolve_backend(backend: str, device: Any) -> str:
    """The back end that `backend` means on `device`, which is `None` for the host."""
    checked_choice("backend", backend, BACKENDS)
    if backend == "auto":
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
        return _best_on_gpu(device, dtype) if is_gpu(device) else "xla"
    if backend == "pallas" and not is_gpu(device):
        raise ValueError(
            f"the pallas back end needs a GPU, but the device is {device}; use backend='xla', or "
            "'pallas-interpret' to run the same kernel slowly in Pallas's interpreter"
        )
    return backend


def is_gpu(device: Any) -> bool:
    """Whether Pallas's Triton back end could have a chance on this device."""
    return device.platform == "gpu"


def probe(backend: str, device: Any, dtype: np.dtype) -> float:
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


@functools.cache
def _best_on_gpu(device: Any, dtype: np.dtype) -> str:
    try:
        probe("pallas", device, dtype)
    except Exception as error:  # an import, a lowering, a compiler and a driver can each fail
        warnings.warn(
            f"using the xla back end, since the Pallas kernel failed its {dtype} probe on "
            f"{device.device_kind}: {reason(error)}",
            RuntimeWarning,
            stacklevel=4,
        )
        return "xla"
    return "pallas"


def _relative_error(backend: str, device: Any, dtype: np.dtype) -> float:
    # Blocks contend for rows and hold more segments than fit side by side; the rank fills no tile.
    rng = np.random.default_rng(0)
    dense = rng.random((3, 24, 7)) * (rng.random((3, 24, 7)) < 0.6)
    factors = [rng.random((length, 13)).astype(dtype) for length in dense.shape]
    entries = Entries([c.astype(np.int32) for c in dense.nonzero()], dense[dense != 0], dense.shape)
    placement = Placement(on_host=backend == "numpy")
    builder = Builder(
        Format("hb-csf", 4, 32), backend, dtype, profile_for(device.platform), placement
    )
    run = functools.partial(ops.mttkrp, mode=0)
    with jax.enable_x64(dtype == np.float64), jax.default_device(device):
        s = builder.schedule([entries], variable=False, merge=False)
        result = np.asarray((run if placement.on_host else jax.jit(run))(s, factors))
    expected = np.einsum("ijk,jr,kr->ir", dense, *factors[1:])
    return float(np.abs(result / expected - 1).max())
