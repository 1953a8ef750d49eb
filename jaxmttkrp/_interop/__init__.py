"""Other libraries' tensors, arrays and models, in and out."""

from jaxmttkrp._interop.arrays import like, to_host, to_host_or_jax
from jaxmttkrp._interop.models import as_cp_model, as_model, to_pyttb, to_tensorly
from jaxmttkrp._interop.tensors import as_tensor, drop_empty_slices

__all__ = [
    "as_cp_model",
    "as_model",
    "as_tensor",
    "drop_empty_slices",
    "like",
    "to_host",
    "to_host_or_jax",
    "to_pyttb",
    "to_tensorly",
]
