"""The joint distribution of a case's uncertain parameters.

A point has standard coordinates, which are independent: from -1 to 1 for a range, and in sigmas for a normal one.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.units.display import Shown


@dataclass(frozen=True, eq=False)
class Distribution:
    """The values at a point z are centres + widths * (root z), in the case's units.

    `root` is the symmetric square root of the correlations. Of all roots, it leaves each coordinate nearest to its own
    parameter, so that a coordinate's share of a variance is that parameter's.
    """

    names: tuple[str, ...]
    centres: Array
    widths: Array  # half of a range, or a sigma
    is_range: Array
    root: Array
    nominal: Mapping[str, float]  # the values in [parameters]
    reach: float  # the sigmas out to which the model is run
    units: Mapping[str, Shown]  # those on display

    def __len__(self) -> int:
        return len(self.names)

    def values(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, (self.centres + self.widths * (self.root @ point)).tolist(), strict=True))

    def bare_text(self, values: Mapping[str, float]) -> str:
        """Writes a scenario in the case's own units, in which an error about a key gives its value."""
        return ", ".join(f"{name} = {value:.5g} {self.units[name].bare}".rstrip() for name, value in values.items())

    def text(self, values: Mapping[str, float]) -> str:
        """Writes a scenario for a message, as in h = 8, k = 42.1."""
        return ", ".join(f"{name} = {self.units[name].text(value, '.5g')}" for name, value in values.items())


def outer_values(distribution: Distribution, sigmas: float, most_corners: int = 16) -> list[dict[str, float]]:
    """Gives the ends of each coordinate, and corners. The normal ones lie on a sphere of so many `sigmas`."""
    dimension = len(distribution)
    is_range = distribution.is_range
    ends = np.diag(np.where(is_range, 1, sigmas))
    signs = np.random.default_rng(0).choice([-1, 1], (most_corners, dimension))
    if 2**dimension <= most_corners:
        signs = np.array(list(itertools.product([-1, 1], repeat=dimension)))
    corners = signs * np.where(is_range, 1, sigmas / np.sqrt(max(np.sum(~is_range), 1)))
    return [distribution.values(point) for point in (*-ends, *ends, *corners[: len(corners) * (dimension > 1)])]
