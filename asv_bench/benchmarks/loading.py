"""Reading a tensor from a file."""

import jaxmttkrp as jm

from . import tensors


class Load:
    params = (tensors.NAMES, [".tns", ".bin", ".npz"])
    param_names = ("tensor", "file")

    def setup(self, tensor: str, file: str) -> None:
        self.path = tensors.path(tensor, file)

    def time_load(self, tensor: str, file: str) -> None:
        jm.load(self.path)
