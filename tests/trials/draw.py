"""Draws problems as an engineer might meet them: real materials, round numbers and ordinary grids."""

import math
import random
from dataclasses import dataclass, replace

from reference.laws import HOUR, KELVIN, Concrete, Cure, Peak, Table, at
from reference.problem import Contact, Elasticity, Face, Gap, Layer, Loop, Material, Problem, Shape
from reference.signals import Bell, Between, Datum, Duty, Product, Pulse, Series, Wave, integral
from reference.volumes import SIGMA

from trials.trial import Pipe, Trial


@dataclass(frozen=True)
class Trade:
    """Materials that meet in one body, with the usual sizes and swings of temperature."""

    materials: tuple[Material, ...]
    widths: tuple[float, ...]  # of a cell, m
    swings: tuple[float, ...]  # K


STEEL = Material(3.8e6, 45, expansion=1.2e-5)
STAINLESS = Material(4e6, 16, expansion=1.7e-5)
ALUMINIUM = Material(2.4e6, 170, expansion=2.3e-5)
ALUMINA = Material(3.1e6, 25, expansion=8e-6)
FIREBRICK = Material(2e6, 1.2, expansion=6e-6)
CONCRETE = Material(2.3e6, 2, expansion=1e-5)
ROCK = Material(2.1e6, 3, expansion=8e-6)
EPOXY = Material(1.7e6, 0.3, expansion=5e-5)
GLASS = Material(1.9e6, 1, expansion=9e-6)
METALS = Trade((STEEL, STAINLESS, ALUMINIUM, ALUMINA), (5e-4, 1e-3, 2e-3, 5e-3), (100, 300, 600, 800))
FURNACES = Trade((FIREBRICK, GLASS, STAINLESS), (1e-3, 2e-3, 5e-3), (300, 600, 900))
PLASTICS = Trade((EPOXY, GLASS, EPOXY, ALUMINIUM), (2e-4, 5e-4, 1e-3), (60, 100, 160))
SITES = Trade((CONCRETE, ROCK), (0.02, 0.025, 0.05), (20, 30, 40))
SETTLED = 1e4  # a stationary problem runs for so many times its usual span


def rounded(number: float, digits: int = 2) -> float:
    return float(f"{number:.{digits}g}")


def draw(seed: int) -> Trial:
    return Drawing(seed).trial()


class Drawing:
    """Holds the scales of one problem, to which all its data are fitted."""

    def __init__(self, seed: int) -> None:
        self.seed, self.random = seed, random.Random(seed)
        self.kind = self.random.choices(["body", "flow", "pipe"], [80, 12, 8])[0]
        self.trade = self.pick(METALS, METALS, FURNACES, PLASTICS, SITES)
        self.stationary = self.chance(0.08)
        self.width, self.swing = self.pick(*self.trade.widths), self.pick(*self.trade.swings)
        self.room = self.pick(10, 20, 25)
        count = self.pick(1, 1, 2, 2, 3) if self.kind == "body" else 1
        self.cells = [self.pick(20, 30, 40, 60) // count for _ in range(count)]
        self.materials = [self.pick(*self.trade.materials) for _ in range(count)]
        self.thickness = self.width * sum(self.cells)
        pairs = list(zip(self.cells, self.materials, strict=True))
        self.heat = self.width * sum(cells * material.capacity for cells, material in pairs)  # J/m^2 K
        self.resistance = self.width * sum(cells / material.conductivity for cells, material in pairs)
        fourier = self.spread(1, 6) if self.kind == "pipe" else self.spread(0.05, 3)
        self.end = rounded(fourier * self.heat * self.resistance)
        if self.trade is SITES and self.kind != "pipe":
            self.end = self.pick(48, 72, 120, 168) * HOUR

    def pick(self, *options):
        return self.random.choice(options)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def spread(self, low: float, high: float) -> float:
        """Draws evenly on a logarithmic scale."""
        return low * (high / low) ** self.random.random()

    def time(self, low: float, high: float) -> float:
        return rounded(self.end * self.random.uniform(low, high), 3)

    def temperature(self, low: float, high: float) -> float:
        return round(self.room + self.swing * self.random.uniform(low, high))

    def trial(self) -> Trial:
        build = {"body": self.body, "flow": self.flow, "pipe": self.pipe}[self.kind]
        trial = build(None if self.stationary else self.pick(20, 20, 24, 30, 40, 60))
        if self.stationary:
            return replace(trial, problem=replace(trial.problem, end=SETTLED * self.end))
        return trial

    # Data in time

    def shape(self) -> Datum:
        """Draws a function of time between 0 and 1."""
        kind = self.pick("pulse", "flash", "duty", "duty", "bell", "wave", "ramps", "shifts", "switch", "product")
        cycles = self.pick(2.3, 3) if self.kind == "flow" else self.pick(2.3, 3, 4, 5, 6.5, 9, 21)
        start, period = self.time(0.05, 0.6), rounded(self.end / cycles)
        times = (0, self.time(0.1, 0.3), self.time(0.35, 0.6), self.time(0.65, 0.9), self.end)
        levels = tuple(self.random.sample([0, 0.25, 0.5, 1, 1], 5))
        return {
            "pulse": Pulse(start, start + self.time(0.05, 0.3)),
            "flash": Pulse(start, start + self.time(0.002, 0.02)),
            "switch": Pulse(start, 2 * self.end),
            "duty": Duty(period, self.pick(0.1, 0.25, 0.5, 0.7)),
            "bell": Bell(start, rounded(self.end * self.spread(0.002, 0.1))),
            "wave": Wave(period),
            "ramps": Series(times, levels),
            "shifts": Series(times, levels, hold=True),
            "product": Product(Series(times, levels), Duty(rounded(self.end / 5.3), 0.5)),
        }[kind]

    def varying(self, off: float, on: float, probability: float = 0.5) -> Datum:
        if self.stationary or not self.chance(probability):
            return on
        return Between(off, on, self.shape())

    def power(self, rise: float, resistance: float) -> Datum:
        """Draws the W/m^2 that warm the body by about `rise`, through a resistance at their peak."""
        shape = self.varying(0, 1, 0.75)
        seconds = integral(shape, 0, self.end, shape.breaks(self.end)) if callable(shape) else self.end
        seconds = max(seconds, 1e-3 * self.end)
        depth = min(1, math.sqrt(seconds / (self.heat * self.resistance)))  # to which the heat gets
        watts = rounded(rise / (seconds / self.heat + depth * resistance))
        return replace(shape, on=watts) if callable(shape) else watts

    # Materials and layers

    def material(self, material: Material) -> Material:
        low, high = self.room, self.room + self.swing
        if self.chance(0.25):
            factors = (1, self.pick(0.6, 0.8, 1.3), self.pick(0.5, 0.7, 1.6, 2))
            values = tuple(rounded(factor * material.conductivity, 3) for factor in factors)
            material = replace(material, conductivity=Table((low, (low + high) / 2, high), values))
        narrowest = 0.03 if self.kind == "flow" else 0.003  # a narrow one that moves is slow to solve for
        centre, width = self.temperature(0.2, 0.7), rounded(self.swing * self.spread(narrowest, 0.08))
        height = rounded(self.spread(0.1, 0.6) * self.swing / width)
        base = material.capacity
        match self.pick("peak", "spike", "melts", "melts", *["plain"] * 10):
            case "peak":
                return replace(material, capacity=Peak(base, height, centre, width))
            case "spike":
                points = (low - 50, centre - width, centre, centre + width, high + 50)
                return replace(material, capacity=Table(points, (base, base, height * base, 1.1 * base, 1.2 * base)))
            case "melts":
                latent_heat, liquidus = rounded(base * height * width), centre + self.pick(0, 1, 2) * width
                liquidus += width * (self.kind == "flow")
                return replace(material, latent_heat=latent_heat, solidus=centre + 0.5, liquidus=liquidus + 0.5)
        return material

    def kinetics(self, material: Material) -> Cure | Concrete | None:
        if self.stationary:
            return None
        if material is CONCRETE and self.end < 400 * HOUR and self.chance(0.7):
            heat, energy = self.pick(8e7, 1e8, 1.3e8), self.pick(None, 33500, 40000)
            return Concrete(heat, tau=self.pick(10, 14, 20), beta=self.pick(0.8, 1, 1.2), activation_energy=energy)
        if not self.chance(0.6 if material is EPOXY or self.kind == "flow" else 0.1):
            return None
        heat, speed = rounded(material.capacity * self.swing * self.spread(0.05, 0.4)), self.spread(1, 8) / self.end
        return Cure(heat, rounded(speed), self.temperature(0.3, 0.7), rounded(self.swing / 3), self.pick(1, 2))

    def layer(self, index: int, initial: float) -> Layer:
        thickness, plain = rounded(self.cells[index] * self.width, 6), self.materials[index]
        source = 0.0
        if self.chance(0.3):
            watts = self.power(0.6 * self.swing, self.resistance / 2)
            source = scaled(watts, 1 / thickness)
        kinetics = self.kinetics(plain)
        material = plain if isinstance(kinetics, Concrete) else self.material(plain)
        return Layer(thickness, material, initial, source, kinetics)

    # Faces and loops

    def face(self, *kinds: str) -> Face:
        """Draws a face of one of these kinds. A kind may join several by a plus."""
        face, hot = Face(), self.temperature(0.6, 1)
        off, on = self.pick((self.room, hot), (self.room, hot), (hot, self.room))
        for kind in self.pick(*kinds).split("+"):
            if kind == "held":
                face = Face(temperature=self.varying(off, on, 0.6))
            elif kind == "flux":
                face = replace(face, flux=self.power(0.7 * self.swing, self.resistance))
            elif kind == "film":
                transfer = rounded(min(self.spread(0.5 if self.stationary else 0.2, 30) / self.resistance, 2e4))
                transfer = self.varying(rounded(transfer / self.pick(5, 20)), transfer, 0.35)
                face = replace(face, transfer=transfer, ambient=self.varying(off, on))
                if isinstance(face.transfer, Between) and self.chance(0.5):  # a spray, or a door that opens
                    face = replace(face, ambient=Between(off, on, face.transfer.shape))
                if self.chance(0.15):
                    points = (self.room, self.temperature(0.2, 0.4), self.temperature(0.6, 0.9))
                    face = replace(face, boiling=Table(points, (0.3, 1, 0.25)))
            elif kind == "glow":
                emissivity = self.varying(0.2, self.pick(0.5, 0.8, 0.9), 0.1)
                face = replace(face, emissivity=emissivity, walls=self.varying(off, on, 0.6))
        return face

    def loop(self, problem: Problem) -> Loop:
        """Tunes a loop by the rise that one watt gives within its time to answer, so that it is stable."""
        period = self.pick(None, rounded(self.end / self.spread(12, 50)))
        answer = max(period or 0, self.end / 30)
        first = self.materials[0]
        if problem.right.temperature is None and not problem.layers[-1].arrives and self.chance(0.6):
            last, layer, probe = self.materials[-1], None, problem.spans[-1][1]
            skin = 2 * math.sqrt(answer / (math.pi * last.capacity * last.conductivity))
            rise = (problem.shape + 1) * answer / (last.capacity * problem.layers[-1].thickness) + skin
        else:
            layer, probe, rise = 0, self.middle(problem, 0), answer / first.capacity
        gain = rounded(self.random.uniform(0.3, 0.9) / rise)
        setpoint = self.varying(self.temperature(0.2, 0.4), self.temperature(0.5, 0.8))
        upper = rounded(gain * self.swing * self.spread(0.1, 1))
        loop = Loop(probe, setpoint, gain, 0, upper, self.pick(0, rounded(upper / 5)), period=period, layer=layer)
        if self.chance(0.7):
            loop = replace(loop, integral_time=rounded(answer * self.spread(3, 10)))
        if layer is not None and self.chance(0.3):
            loop = replace(loop, derivative_time=rounded(answer / 4))
        return loop

    def middle(self, problem: Problem, layer: int) -> float:
        return rounded(problem.spans[layer][0] + self.cells[layer] // 2 * self.width, 9)

    # Whole problems

    def body(self, steps: int | None) -> Trial:
        """Draws a wall, a rod, a tube or a ball of up to three layers."""
        shape = self.pick(Shape.SLAB, Shape.SLAB, Shape.SLAB, Shape.CYLINDER, Shape.SPHERE)
        bore = rounded(self.width * self.pick(0, 0, 10, 40), 6) if shape else 0.0
        initial, apart = self.pick(self.room, self.room, self.temperature(0.7, 1)), self.chance(0.4)
        layers = [self.layer(0, initial)]
        staged = not self.stationary and self.chance(0.3)
        for index in range(1, len(self.cells)):
            layer = self.layer(index, self.temperature(0, 1) if apart or staged else initial)
            if staged:
                layer = replace(layer, arrives=self.time(0.3 * index - 0.15, 0.3 * index + 0.1))
            layers.append(replace(layer, joint=self.joint(gap=not staged and shape is Shape.SLAB)))
        kinds = ["held", "flux", "film", "film", "film+flux", "insulated"]
        kinds += ["glow", "glow+film", "glow+flux"] * (self.swing >= 300)
        left = self.face(*kinds) if bore or not shape else Face()
        if self.stationary:
            right = self.face("held", "film", "glow+film")
        else:
            right = self.face(*(kind for kind in kinds if kind != "held" or not staged))
        problem = Problem(tuple(layers), self.end, left, right, shape, bore)
        if not self.stationary and self.chance(0.2):
            problem = replace(problem, loop=self.loop(problem))
        if not problem.loop and right == Face() and not any(layer.source for layer in layers):
            problem = replace(problem, right=self.face("film"))  # so that something happens
        probes = [self.middle(problem, index) for index in range(len(layers))]
        ends = ((problem.left, bore), (problem.right, problem.spans[-1][1]))
        probes += [x for face, x in ends if face.temperature is None]
        trial = Trial(self.seed, problem, sum(self.cells), steps, tuple(probes))
        whole = not any(layer.arrives or layer.joint for layer in layers)
        if whole and shape is not Shape.SPHERE and trial.cells <= 40 and self.chance(0.3):
            return self.stressed(trial)
        if whole and len(layers) == 1 and shape is Shape.SLAB and not problem.loop and self.chance(0.15):
            return self.with_film(trial)
        return trial

    def joint(self, gap: bool) -> Contact | Gap | None:
        transfer = rounded(self.spread(0.5, 20) / self.resistance)
        radiative = 4 * SIGMA * (KELVIN + self.swing) ** 3 * self.resistance
        if gap and not self.stationary and radiative > 0.2 and self.chance(0.3):
            return Gap(self.width, (self.pick(0.5, 0.9), self.pick(0.3, 0.8)))
        in_t = Table((self.room, self.room + self.swing), (transfer, 3 * transfer))
        return self.pick(None, None, None, Contact(transfer), Contact(transfer), Contact(in_t))

    def stressed(self, trial: Trial) -> Trial:
        young = self.pick(3e10, 7e10, 2e11)
        plate = trial.problem.shape is Shape.SLAB
        if plate and self.chance(0.3):
            young = Table((self.room, self.room + self.swing), (young, 0.6 * young))
        elasticity = Elasticity(young, self.pick(0.2, 0.3), self.room, free=plate and self.chance(0.7))
        return replace(trial, problem=replace(trial.problem, elasticity=elasticity))

    def with_film(self, trial: Trial) -> Trial:
        """Puts a film of glue or air into a wall. It lies within a cell, and resists about as much as the wall."""
        wall = replace(trial.problem.layers[0], material=self.materials[0], source=0.0, kinetics=None)
        thickness = rounded(self.width * self.pick(0.02, 0.1, 0.3), 6)
        before = rounded(self.width * (self.cells[0] // 4 + self.pick(0.05, 0.3, 0.6)), 6)
        glue = replace(wall.material, conductivity=rounded(thickness / self.resistance * self.spread(1, 4)))
        layers = (
            replace(wall, thickness=before),
            replace(wall, thickness=thickness, material=glue),
            replace(wall, thickness=wall.thickness - before - thickness),
        )
        right = self.face("film") if trial.problem.right == Face() else trial.problem.right
        return replace(trial, problem=replace(trial.problem, layers=layers, right=right), film=True)

    def flow(self, steps: int | None) -> Trial:
        """Draws a strand that moves through an oven, at a Peclet number of up to five for each cell."""
        peclet = self.spread(3, 10 * self.cells[0])
        velocity = rounded(peclet / (self.heat * self.resistance) * self.thickness)
        self.end = rounded(self.spread(0.7, 3) * self.thickness / velocity)
        hot = self.temperature(0.6, 1)
        inlet = self.pick(self.room, hot, self.varying(self.room, hot, 1))
        layer = self.layer(0, self.room)
        if isinstance(layer.kinetics, Concrete):
            layer = replace(layer, kinetics=replace(layer.kinetics, tau=rounded(self.end / HOUR / 4)))
        if not layer.source and (inlet == self.room or self.stationary):
            layer = replace(layer, source=scaled(self.power(self.swing, 0), 1 / self.thickness))
        problem = Problem((layer,), self.end, left=Face(temperature=inlet), velocity=velocity)
        return Trial(self.seed, problem, self.cells[0], steps, (self.middle(problem, 0), layer.thickness))

    def pipe(self, steps: int | None) -> Trial:
        """Draws the share of a block that one of many parallel pipes cools."""
        bore = rounded(self.thickness * self.spread(0.02, 0.06))
        layer = self.layer(0, self.temperature(0.6, 1))
        layer = replace(layer, material=replace(self.materials[0], conductivity=layer.material.conductivity))
        if self.stationary:
            layer = replace(layer, source=rounded(self.swing / (2 * self.resistance * self.thickness)))
        conductivity = at(layer.material.conductivity, self.room)
        pipe = Pipe(transfer=rounded(self.spread(0.5, 10) * conductivity / bore), warming=self.pick(0.01, 0.1, 0.3))
        # Along a wall of one temperature, the water closes 1 - exp(-warming) of its distance.
        transfer = pipe.transfer * -math.expm1(-pipe.warming) / pipe.warming
        water = Face(transfer=transfer, ambient=self.varying(self.temperature(0.2, 0.5), self.room))
        problem = Problem((layer,), self.end, left=water, shape=Shape.CYLINDER, bore=bore)
        cells = self.pick(5, 6, 7)  # from the pipe to a side of the block
        return Trial(self.seed, problem, cells, steps and min(steps, 30), (problem.spans[0][1],), pipe=pipe)


def scaled(datum: Datum, factor: float) -> Datum:
    return replace(datum, on=rounded(factor * datum.on)) if callable(datum) else rounded(factor * datum)
