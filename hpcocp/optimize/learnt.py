"""What a loop has learnt on its way, which a restart point keeps."""

from collections.abc import Sequence
from typing import NamedTuple

from hpcocp.expr.arrays import Array


class Learnt(NamedTuple):
    """With it a resumed loop takes the same steps, which among many local optima decide where it ends."""

    numbers: dict[str, float]
    vectors: Sequence[Array]  # laid out as the controls are
