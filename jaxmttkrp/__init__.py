"""Sparse MTTKRP and CP decomposition for JAX."""

from jaxmttkrp._model import CPModel
from jaxmttkrp._tensor import SparseTensor

__all__ = ["CPModel", "SparseTensor"]
