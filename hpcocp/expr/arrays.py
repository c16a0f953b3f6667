"""The array types that every package shares, and a clip for complex steps."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Operator: TypeAlias = Callable[[Array], Array]


def clipped(values: Any, low: float, high: float = np.inf) -> Array:
    """Clips by the real part, so that a complex step passes."""
    return np.where(values.real < low, low, np.where(values.real > high, high, values))
