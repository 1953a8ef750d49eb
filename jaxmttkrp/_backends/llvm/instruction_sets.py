"""The limit that `XLA_FLAGS=--xla_cpu_max_isa=…` sets, which the kernels keep to as XLA does."""

import contextlib
import os
import re
from pathlib import Path

# XLA's names for the x86 limits, in order, and LLVM's for the features that each one adds.
_X86_LEVELS = {
    "SSE4_2": "64bit cmov cx8 cx16 fxsr mmx sahf sse sse2 sse3 ssse3 sse4.1 sse4.2 crc32 popcnt",
    "AVX": "avx xsave",
    "AVX2": "avx2 fma f16c bmi bmi2 lzcnt movbe",
    "AVX512": "avx512f avx512cd avx512bw avx512dq avx512vl evex512",
    "AVX512_VNNI": "avx512vnni",
    "AVX512_BF16": "avx512bf16",
    "AMX": "amx-tile amx-int8 amx-bf16",
    "AMX_FP16": "amx-fp16 avx512fp16",
}
# What each AArch64 limit rules out. LLVM then drops the features that build on it.
_ARM_EXCLUSIONS = {"NEON": "-sve,-sme", "SVE": "-sve2,-sme", "SVE2": "-sme"}


def within_xlas_limit(triple: str, cpu: str, features: str) -> tuple[str, str]:
    """LLVM's names for a processor and its features, less what the limit rules out."""
    limit, listed = _limit(), list(filter(None, features.split(",")))
    if not triple.startswith("x86"):
        return cpu, ",".join(filter(None, [*listed, _ARM_EXCLUSIONS.get(limit)]))
    if limit not in _X86_LEVELS:
        return cpu, features
    if not listed:  # the processor's name alone would bring all its features
        return "x86-64", ""
    levels = list(_X86_LEVELS.values())[: list(_X86_LEVELS).index(limit) + 1]
    allowed = {f"+{name}" for level in levels for name in level.split()}
    # LLVM reads them in order, and adding a feature would bring back those that it builds on.
    removed = [f"-{feature[1:]}" for feature in listed if feature not in allowed]
    return cpu, ",".join([*(feature for feature in listed if feature in allowed), *removed])


def _limit() -> str:
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):  # XLA then takes it for the name of a file of flags
        with contextlib.suppress(OSError, ValueError):
            flags = Path(flags).read_text()
    limits = re.findall(r"""--xla_cpu_max_isa=["']?(\w*)""", flags)
    return limits[-1].upper() if limits else ""
