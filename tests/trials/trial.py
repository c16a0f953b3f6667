"""A problem, with all that hpcocp needs besides."""

from dataclasses import dataclass, replace

from reference.problem import Problem
from reference.signals import Between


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

    @property
    def features(self) -> list[str]:
        """A word for each piece of physics in it, and for each shape of its data in time."""
        problem, layers, faces = self.problem, self.problem.layers, (self.problem.left, self.problem.right)
        present = {
            problem.shape.name.lower(): True,
            "stationary": not self.steps,
            "flow": problem.velocity,
            "pipe": self.pipe,
            "film": self.film,
            "stress": problem.elasticity,
            "sampled-loop" if problem.loop and problem.loop.period else "continuous-loop": problem.loop,
            "stage": layers[-1].arrives,
            "source": any(layer.source for layer in layers),
            "capacity(T)": any(callable(layer.material.capacity) for layer in layers),
            "conductivity(T)": any(callable(layer.material.conductivity) for layer in layers),
            "latent-heat": any(layer.material.latent_heat for layer in layers),
            "dirichlet": any(face.temperature is not None for face in faces),
            "flux": any(face.flux for face in faces),
            "robin": any(face.transfer for face in faces),
            "boiling": any(callable(face.boiling) for face in faces),
            "radiation": any(face.emissivity for face in faces),
        }
        parts = [part for layer in layers for part in (layer.joint, layer.kinetics) if part]
        parts += [datum.shape for datum in problem.data if isinstance(datum, Between)]
        return [word for word, there in present.items() if there] + sorted(
            {type(part).__name__.lower() for part in parts}
        )

    def refined(self, factor: int) -> "Trial":
        return replace(self, cells=factor * self.cells, steps=self.steps and factor * self.steps)
