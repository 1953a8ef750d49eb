"""`exp` and `log` on vectors, to a few units in the last place.

LLVM's own call the C library for each lane, and spill every register around each call. Numbers too
small to be normal count as zero, as they do in XLA.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxmttkrp._backends.llvm.language import Value, from_bits, maximum, minimum, select

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 355 / 512, -2.121944400546905827679e-4


def exp(x: Value) -> Value:
    """2ⁿ times the Taylor series of what is left of `x` after n ln 2."""
    info = np.finfo(x.dtype)
    limit = (info.maxexp + 30) * math.log(2)
    near = maximum(minimum(x, limit), -limit)
    n = _rounded(near * (1 / math.log(2)))
    rest = near - n * _LN2_HIGH - n * _LN2_LOW
    series = _polynomial(rest, [1 / math.factorial(k) for k in range(8 if info.bits == 32 else 14)])
    half = _rounded(n * 0.5)  # 2ⁿ itself may be out of range where the result is not
    return select(x.equals(x), series * _power_of_two(half) * _power_of_two(n - half), x)


def log(x: Value) -> Value:
    """n ln 2 plus the series of 2 artanh((m − 1) / (m + 1)), where x = 2ⁿ m with m near 1."""
    info = np.finfo(x.dtype)
    unit, root_half = 1 << info.nmant, np.array(0.5**0.5, x.dtype).view(f"i{info.bits // 8}").item()
    exponent = (x.bits - root_half) >> info.nmant
    m, n = from_bits(x.bits - exponent * unit, x), exponent.to(x.dtype)
    ratio = (m - 1) / (m + 1)
    series = _polynomial(
        ratio * ratio, [2 / (2 * k + 1) for k in range(5 if info.bits == 32 else 11)]
    )
    result = n * _LN2_HIGH + (ratio * series + n * _LN2_LOW)
    special = select(x.equals(0), x - math.inf, select(x < 0, x * math.nan, x))
    return select((x > 0) & (x < math.inf), result, special)


def log1p(x: Value) -> Value:
    """log(1 + x), with the rounding of that sum divided out."""
    rounded = x + 1
    return select(rounded.equals(1) | x.equals(math.inf), x, log(rounded) * (x / (rounded - 1)))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _magic(x: Value) -> float:
    """Adding this rounds a small number to an integer, which is then in the sum's last bits."""
    return 1.5 * 2.0 ** np.finfo(x.dtype).nmant


def _rounded(x: Value) -> Value:
    return x + _magic(x) - _magic(x)


def _power_of_two(n: Value) -> Value:
    info = np.finfo(n.dtype)
    return from_bits(((n + _magic(n)).bits + (info.maxexp - 1)) * (1 << info.nmant), n)
