"""A problem, with all that hpcocp needs besides."""

from dataclasses import dataclass, replace

from reference.problem import Problem


@dataclass(frozen=True)
class Pipe:
    """The problem's bore as a pipe through a square block, which has the area of its cylinder."""

    transfer: float  # through its wall, W/m^2 K
    warming: float  # the water's number of transfer units


@dataclass(frozen=True)
class Trial:
    seed: int
    problem: Problem
    cells: int  # across all layers, and of one width
    steps: int | None  # None if it is stationary: the problem's end is then long after it has settled
    probes: tuple[float, ...]  # their x
    film: bool = False  # the second layer is thinner than a cell, and only formulas in x tell of it
    pipe: Pipe | None = None

    @property
    def width(self) -> float:
        """The width of a cell."""
        return sum(layer.thickness for layer in self.problem.layers) / self.cells

    def refined(self, factor: int) -> "Trial":
        return replace(self, cells=factor * self.cells, steps=self.steps and factor * self.steps)
