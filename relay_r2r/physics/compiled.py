"""How the batch kernel is compiled, and a logarithm that vectorises. Importing this needs numba."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

# Fused multiply-add only: other fast-math flags would let the compiler reorder the sums.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
inline = njit(inline="always", **_OPTIONS)


def compiled(function: Any) -> Any:
    """Compile on first use, and keep the result on disk if there is a place to write it."""
    try:
        return njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return njit(**_OPTIONS)(function)


@intrinsic
def _bits(_context: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return types.int64(types.float64), emit


@intrinsic
def _from_bits(_context: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return types.float64(types.int64), emit


# ln(1.5 + x) on [-0.5, 0.5], to 2e-8.
_C0, _C1, _C2, _C3, _C4, _C5, _C6, _C7, _C8 = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log(1.5 + x), 8, domain=[-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_LN2 = math.log(2)


@inline
def log(value: float) -> float:
    """The natural logarithm, in plain arithmetic: a call into libm would stop vectorisation."""
    bits = _bits(value)
    # The exponent, read as the low bits of 2**52: AVX2 cannot convert an int64 to a double.
    exponent = _from_bits((bits >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    x = _from_bits((bits & 0x000FFFFFFFFFFFFF) | 0x3FF0000000000000) - 1.5
    x2 = x * x
    x4 = x2 * x2
    low = (_C0 + _C1 * x) + x2 * (_C2 + _C3 * x)
    high = (_C4 + _C5 * x) + x2 * (_C6 + _C7 * x) + x4 * _C8
    return float(exponent * _LN2 + low + x4 * high)
