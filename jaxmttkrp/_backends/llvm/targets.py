"""The processor that code is written for, and the module that holds that code."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from jaxmttkrp._backends.llvm.language import BYTE, INT, POINTER, Value, builder, when

_SC_LEVEL2_CACHE_SIZE = 191  # glibc's
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


@dataclasses.dataclass(frozen=True)
class Target:
    """A processor to write code for. `checked` code tests every read and write, for the tests."""

    triple: str
    cpu: str
    features: str
    vector_bytes: int
    registers: int
    cache_bytes: int = 0  # of a core's second level, where the system tells
    huge_pages: bool = False  # whether the system allows them
    checked: bool = False

    def lanes(self, dtype: DTypeLike) -> int:
        """How many such numbers a vector holds."""
        return self.vector_bytes // np.dtype(dtype).itemsize


def describe(triple: str, cpu: str, features: str) -> Target:
    """A processor, from LLVM's names for it and for its features."""
    has = set(features.split(","))
    vector_bytes = 64 if "+avx512f" in has else 32 if "+avx" in has else 16
    registers = 16 if triple.startswith("x86") and vector_bytes < 64 else 32
    return Target(triple, cpu, features, vector_bytes, registers)


def on_this_system(target: Target) -> Target:
    """A processor with what Linux tells of this machine."""
    cache, huge_pages = 0, False
    if sys.platform == "linux":
        with contextlib.suppress(OSError, ValueError):
            cache = os.sysconf(_SC_LEVEL2_CACHE_SIZE)
        with contextlib.suppress(OSError):
            huge_pages = "[never]" not in _HUGE_PAGES.read_text()
    return dataclasses.replace(target, cache_bytes=cache, huge_pages=huge_pages)


class Module(ir.Module):
    """The code of one kernel. A checked one sets a flag on an access out of bounds."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target = target
        self._strayed = self._global("strayed", BYTE(0))

    def text(self, text: str) -> Value:
        """The address of a C string."""
        data = bytearray(text.encode() + b"\0")
        return self._global("text", ir.ArrayType(BYTE, len(data))(data))

    def words(self, count: int) -> Value:
        """The address of integers that start as zeros, and that last from one call to the next."""
        address = self._global("words", ir.ArrayType(INT, count)(None))
        address.raw.type = POINTER  # llvmlite would give it a typed pointer
        return address

    def stray(self) -> None:
        """Write what a checked kernel does in place of an access out of bounds."""
        builder().store(BYTE(1), self._strayed.raw)
        builder().ret_void()

    def if_strayed(self) -> Iterator[None]:
        """A block for `for _ in …` that runs once after a stray access. Unchecked code has none."""
        if self.target.checked:
            with when(Value(builder().load(self._strayed.raw)) > 0):
                builder().store(BYTE(0), self._strayed.raw)
                yield

    def _global(self, name: str, first: ir.Constant) -> Value:
        variable = ir.GlobalVariable(self, first.type, self.get_unique_name(name))
        variable.initializer, variable.linkage = first, "internal"
        return Value(variable)


def target() -> Target:
    """What the present kernel is for."""
    return builder().module.target
