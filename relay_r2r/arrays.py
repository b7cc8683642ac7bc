"""Array types and checks that every room shares."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from relay_r2r.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
# A float or an array of floats: the model's formulas serve both, and the compiled kernel too.
Real = Any


def finite_vector(name: str, values: ArrayLike, size: int | None = None) -> Floats:
    """A read-only copy of ``values``, refused unless it is a flat sequence of finite numbers."""
    expected = f"{name} must be a flat sequence of {size or 'one or more'} finite numbers"
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{expected}: {error}.") from None
    if vector.ndim != 1 or vector.size == 0 or size not in (None, vector.size):
        raise InputError(f"{expected}, not one of shape {vector.shape}.")
    if not np.isfinite(vector).all():
        index = int(np.argmin(np.isfinite(vector)))
        raise InputError(f"{expected}, but item {index} is {vector[index]}.")
    vector.flags.writeable = False
    return vector
