"""A layered slab, cylinder or sphere, in SI units, seconds and degrees Celsius.

    dH/dt + velocity dH/dx = div(conductivity grad T) + source + heat of the kinetics

The enthalpy H is the integral of the capacity over T, with the latent heat. All classes are
values: `dataclasses.replace` gives a changed problem.
"""

from dataclasses import dataclass
from enum import IntEnum

from reference.laws import Concrete, Cure, Kamal, Law, Lethality
from reference.signals import Datum, breaks


class Shape(IntEnum):
    """Is the power of x by which the area grows."""

    SLAB = 0
    CYLINDER = 1
    SPHERE = 2


@dataclass(frozen=True)
class Material:
    capacity: Law
    conductivity: Law
    latent_heat: float = 0.0  # J/m^3, taken up evenly from solidus to liquidus
    solidus: float = 0.0
    liquidus: float = 0.0
    expansion: float = 0.0


@dataclass(frozen=True)
class Contact:
    """A joint at which the temperature jumps. Its law sees the mean of both sides."""

    transfer: Law


@dataclass(frozen=True)
class Gap:
    """A vacuum between two grey faces."""

    width: float
    emissivities: tuple[float, float]


@dataclass(frozen=True)
class Layer:
    thickness: float
    material: Material
    initial: float
    source: Datum = 0.0
    kinetics: Cure | Kamal | Lethality | Concrete | None = None
    joint: Contact | Gap | None = None  # to the layer before it; None is a perfect one
    arrives: float = 0.0  # no sooner than the layer before it


@dataclass(frozen=True)
class Face:
    """Is held at a `temperature`, or takes in the sum of three fluxes:

    flux + boiling(T) transfer (ambient - T) + emissivity sigma (walls^4 - T^4)
    """

    temperature: Datum | None = None
    flux: Datum = 0.0
    transfer: Datum = 0.0
    ambient: Datum = 0.0
    boiling: Law = 1.0
    emissivity: Datum = 0.0
    walls: Datum = 0.0

    @property
    def data(self) -> list[Datum | None]:
        return [self.temperature, self.flux, self.transfer, self.ambient, self.emissivity, self.walls]


@dataclass(frozen=True)
class Loop:
    """A PID loop. It drives a flux into the right face, or a source in the `layer` of that index."""

    probe: float  # its x
    setpoint: Datum
    gain: float
    lower: float
    upper: float
    start: float = 0.0
    integral_time: float = float("inf")
    derivative_time: float = 0.0
    period: float | None = None  # None is a continuous loop
    layer: int | None = None


@dataclass(frozen=True)
class Elasticity:
    """The body cannot stretch along its faces, unless it is a plate that is `free` along y."""

    young: Law  # a number for a cylinder
    poisson: float
    reference: float
    free: bool = False


@dataclass(frozen=True)
class Problem:
    layers: tuple[Layer, ...]
    end: float
    left: Face = Face()
    right: Face = Face()  # of the last layer that has arrived
    shape: Shape = Shape.SLAB
    bore: float = 0.0  # the x of the left face; 0 for a solid cylinder or sphere
    velocity: float = 0.0  # to the right, in a slab of one layer
    loop: Loop | None = None
    elasticity: Elasticity | None = None

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The x at which each layer begins and ends."""
        spans, x = [], self.bore
        for layer in self.layers:
            x += layer.joint.width if isinstance(layer.joint, Gap) else 0.0
            spans.append((x, x + layer.thickness))
            x += layer.thickness
        return spans

    @property
    def data(self) -> list[Datum | None]:
        """All that may depend on the time."""
        sources = [layer.source for layer in self.layers]
        return [*self.left.data, *self.right.data, *sources, self.loop and self.loop.setpoint]

    @property
    def breaks(self) -> list[float]:
        """The times between which all data are smooth."""
        return breaks(self.data, self.end)

    def layer_at(self, x: float) -> int:
        """Returns the index of the layer that holds x; at a joint, of the left one."""
        return sum(stop < x - 1e-9 * (stop - start) for start, stop in self.spans[:-1])

    def area(self, x: float) -> float:
        """Returns the area at x: for each m^2, for each radian and metre, or for each steradian."""
        return x ** int(self.shape)

    def volume(self, start: float, stop: float) -> float:
        """Returns the integral of the area."""
        return (stop * self.area(stop) - start * self.area(start)) / (self.shape + 1)
