"""The pipes' formulas, evaluated on their arcs and segments."""

from collections.abc import Callable

import numpy as np

from hpcocp.errors import InputError, TooCoarse, listing
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import COORDINATES, ONE, ZERO, Formula, Variables, apply, symbol, symbols_of
from hpcocp.expr.intervals import bounds
from hpcocp.expr.pointwise import T
from hpcocp.expr.separate import separate
from hpcocp.expr.windows import evaluate_in_step
from hpcocp.fem.subdivision import sharp_parts
from hpcocp.mesh.mesh import Mesh
from hpcocp.physics.lumping import by_step
from hpcocp.physics.materials import Tensor, entries
from hpcocp.physics.nodal_term import with_means
from hpcocp.physics.pipes.bores import Bores, Resistances
from hpcocp.physics.pipes.stream import Given, Stream, Streams
from hpcocp.physics.pipes.surroundings import Surroundings
from hpcocp.physics.pipes.water import Coefficients, WaterExchange
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Point

_MOST_HALVINGS = 40
_MOST_PIECES = 100_000
_AT_REST = 1e-9  # m/s, about


def _across(conductivity: Tensor) -> Formula:
    """A matrix counts by its geometric mean in the plane of the two normals."""
    if isinstance(conductivity, Formula):
        return conductivity

    def between(first: int, second: int) -> Formula:
        left, right = ([symbol(f"normal:{normal}{i}") for i in range(3)] for normal in (first, second))
        return apply("+", *(conductivity[i][j] * left[i] * right[j] for i, j in np.ndindex(3, 3)))

    mixed = (between(0, 1) + between(1, 0)) / 2
    return apply("sqrt", between(0, 0) * between(1, 1) - mixed * mixed).labelled(conductivity[0][0].key)


def _means(mesh: Mesh, formula: Formula, middles: Variables, chords: Array, hidden: float = 1e-4) -> Array:
    """Halves each piece on which, by interval arithmetic, the midpoint rule may miss `hidden` of the whole integral."""
    count = len(chords)
    segments, centres, widths = np.arange(count), np.zeros(count), np.ones(count)

    def at(shares: Array) -> dict[str, Array]:
        place = {name: np.broadcast_to(values, count)[segments] for name, values in middles.items()}
        place |= {name: place[name] + shares * chords[segments, axis] for axis, name in enumerate(COORDINATES)}
        return place | mesh.measured.at(formula.symbols, place)

    for _ in range(_MOST_HALVINGS):
        first, last = at(centres - widths / 2), at(centres + widths / 2)
        boxes = {name: (np.minimum(first[name], last[name]), np.maximum(first[name], last[name])) for name in first}
        low, high, _ = np.nan_to_num(np.broadcast_arrays(*bounds(formula, boxes), widths), posinf=0, neginf=0)
        varies = (high - low) * widths > hidden * (np.maximum(-low, high) @ widths)
        if not varies.any() or len(widths) > _MOST_PIECES:
            break
        widths[varies] /= 2
        centres[varies] -= widths[varies] / 2
        centres = np.append(centres, (centres + widths)[varies])
        segments, widths = np.append(segments, segments[varies]), np.append(widths, widths[varies])
    return np.bincount(segments, widths * formula.finite(at(centres)), count)


def _too_coarse(setting: Setting, middles: Variables, fault: str) -> TooCoarse:
    """Gives the refusal of the cells about the segments with these middles."""
    mesh = setting.space.mesh
    return TooCoarse(fault, mesh=mesh, cells=mesh.cells_near(np.column_stack([middles[axis] for axis in "xyz"])))


def _by_segment(
    setting: Setting, formula: Formula, middles: Variables, chords: Array, areas: Array, missable: float = 0.03
) -> tuple[Formula, dict[str, Array]]:
    """Gives the formula with means along the segments, so that a short stretch counts in full, and its place.

    The arrays have a row for each arc. `chords` lead from a segment's start to its end.
    What does not split is taken at the middles, and refused if that misses more than `missable` of the integral.
    """
    mesh = setting.space.mesh
    middles = {**middles, **mesh.measured.at(formula.symbols, middles)}
    place = dict(middles)
    if not sharp_parts(formula):
        return formula, place
    rest = separate(formula)[1]
    if sharp_parts(rest):
        variables = {**setting.at_start, **middles}
        missed = areas @ (_means(mesh, rest, variables, chords) - rest.finite(variables))
        if abs(missed) > missable * (areas @ _means(mesh, formula, variables, chords)):
            raise _too_coarse(
                setting,
                middles,
                f"{formula.key}: changes too sharply along the pipe for its segments, which are a cell long. "
                "Refine the mesh there, or make the place a factor of its own.",
            )
    return with_means(formula, place, lambda factor: _means(mesh, factor, middles, chords)), place


class PipeData:
    """The pipes' data. `conductivities` has a formula for each material that a bore touches, made of `entries`."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self.tables = setting.tables.pipe
        self._activation = setting.activation
        self.bores = bores = setting.kept("bores", lambda: Bores(setting))
        nodes = setting.nodes
        self.surroundings = setting.kept(("surroundings", nodes.tobytes()), lambda: Surroundings(bores))
        self.network = self.surroundings.network
        materials = [conductivity for conductivity, _ in setting.materials.conductivity] + [ONE]  # and a meshed wall's
        touched = np.unique(bores.materials)
        self._arcs_in = [np.flatnonzero(bores.materials == index) for index in touched]
        self._arcs_of = [np.flatnonzero(self.network.pipe_of_arc == index) for index in range(len(self.tables))]
        self._in_solid = bores.in_solid | {f"normal:{n}{i}": bores.normals[:, n, i] for n, i in np.ndindex(2, 3)}
        self.conductivities = [_across(materials[index]) for index in touched]
        self.entries = [entry for index in touched for entry in entries(materials[index])]
        self._resistivities = [(ONE / setting.typical(k)).labelled(k.key) for k in self.conductivities]
        self.only_sinks: list[Array] = []  # the pipes of each piece of a stationary body that nothing else ties
        self.streams = Streams(setting, self.network)
        transfers = [pipe.transfer if isinstance(pipe.transfer, Formula) else ZERO for pipe in self.tables]
        self._transfers = []
        for transfer, arcs in zip(transfers, self._arcs_of, strict=True):
            middles = {name: values[arcs] for name, values in bores.on_axis.items()}
            self._transfers.append(_by_segment(setting, transfer, middles, bores.chords[arcs], bores.areas[arcs]))
        self._uniform = [(pipe.resistance, pipe.flow, pipe.capacity or ZERO) for pipe in self.tables]
        self.inlets = [pipe.inlet for pipe in self.tables]
        # What the coefficients depend on.
        self.formulas = [*transfers, *(formula for of_pipe in self._uniform for formula in of_pipe)]
        self.formulas += [setting.typical(entry) for entry in self.entries]
        self.formulas += [self._activation.since(phase) for phase in range(1, self._activation.count)]
        self.middles = (nodes[:-1] + nodes[1:]) / 2 if len(nodes) > 1 else np.zeros(1)  # of the steps
        variants = setting.kept(("variants", nodes.tobytes()), lambda: self._variants_by_step(setting.at_start))
        self._variant = by_step(nodes, variants * 1.0, "pipe")
        self.formulas.append(self._variant)

    def _variants_by_step(self, at_start: Variables, negligible: float = 0.02) -> Array:
        """Gives each step's variant of the resistances. The first serves all if it is off by a `negligible` share."""
        changing = self.surroundings.changing_symbols
        if changing <= {T.value}:
            return np.zeros(1, int)
        moments = [{**at_start, "t": t} for t in self.middles]
        distinct = moments if "t" in changing else moments[:1]
        variants = [self.surroundings.variant(self.bores.ground.at(variables)) for variables in distinct]
        pairs = zip(np.broadcast_to(variants, len(moments)), moments, strict=True)
        matters = any(self.misfits(0, variant, variables).max() > negligible for variant, variables in pairs)
        return np.array(variants) * matters

    def _variant_at(self, t: float) -> int:
        return int(self._variant.evaluate({"t": t}))

    def misfits(self, used: int, true: int, variables: Variables) -> Array:
        """Gives `Surroundings.misfits` at one moment."""
        if used == true:
            return np.zeros(len(self.tables))
        return self.surroundings.misfits(used, true, self._activation.at(variables["t"]), self._at_inlets(variables))

    def in_solid(self, formulas: list[Formula], variables: Variables, on_arcs: Variables | None = None) -> Array:
        """On each arc, it gives the value of its material's formula."""
        place = {**self._in_solid, **(on_arcs or {})}
        values = np.empty(len(self.bores.areas))
        for formula, arcs in zip(formulas, self._arcs_in, strict=True):
            values[arcs] = formula.evaluate({**variables, **{name: column[arcs] for name, column in place.items()}})
        return values

    def _evaluated(self, variables: Variables, of: Callable[[Formula], Formula]) -> tuple[Given, Array]:
        transfers = np.empty(len(self.bores.areas))
        for (transfer, place), arcs in zip(self._transfers, self._arcs_of, strict=True):
            transfers[arcs] = of(transfer).finite({**variables, **place})
        uniform = np.array([[of(formula).finite(variables) for formula in of_pipe] for of_pipe in self._uniform])
        inlets = np.array([evaluate_in_step(of(inlet), variables, {}) for inlet in self.inlets], float)
        resistivities = self.in_solid([of(formula) for formula in self._resistivities], variables)
        return Given(transfers, uniform[:, 0], uniform[:, 1], uniform[:, 2], inlets), resistivities

    def given(self, variables: Variables) -> tuple[Given, Array]:
        """Gives the data at one moment, and the resistivities at a typical temperature."""
        for pipe in self.tables:
            for formula, advice in ((pipe.flow, " To turn the flow round, reverse the path."), (pipe.resistance, "")):
                if formula.finite(variables) < 0:
                    raise InputError(f"{formula.key}: is negative{formula.place(variables, np.array(True))}.{advice}")
        for pipes in ([self.tables[index] for index in indices] for indices in self.only_sinks):
            if all(pipe.flow.finite(variables) < _AT_REST * pipe.diameter**2 for pipe in pipes):
                raise InputError(
                    f"{pipes[0].flow.key}: is 0, and nothing else carries heat away, so there is no stationary state."
                )
        return self._evaluated(variables, lambda same: same)

    def given_slopes(self, name: str, variables: Variables) -> tuple[Given, Array]:
        """Gives their derivatives by a parameter."""
        return self._evaluated(variables, lambda formula: derivative(formula, name))

    def coefficients(self, t: float, stream: Stream, resistivities: Array) -> Coefficients:
        """Leaves out the arcs that have not arrived. It serves for changes too."""
        is_there = self.bores.phases <= self._activation.at(t)
        return Coefficients(stream.films * is_there, resistivities, stream.capacity_rates)

    def resistances(self, t: float) -> Resistances:
        return self.surroundings.variants[self._variant_at(t)][self._activation.at(t)]

    def _at_inlets(self, variables: Variables) -> Coefficients:
        given, resistivities = self.given(variables)
        stream = self.streams.at(given, given.inlets[self.network.pipe_of_segment])
        return self.coefficients(variables["t"], stream, resistivities)

    def exchange(self, variables: Variables) -> WaterExchange:
        """Gives the exchange at one moment, with a typical conductivity, and the water as it enters."""
        return WaterExchange(self.network, self._at_inlets(variables), self.resistances(variables["t"]))

    def slopes(self, name: str, variables: Variables) -> Coefficients:
        """Gives the derivatives of that exchange's coefficients by a parameter, where no pipe has a fluid."""
        of_given, resistivities = self.given_slopes(name, variables)
        stream = self.streams.change(self.given(variables)[0], np.zeros(self.network.count), of_given, 0)
        return self.coefficients(variables["t"], stream, resistivities)

    def named(self, of_pipes: Array) -> dict[str, float]:
        return {pipe.name: float(value) for pipe, value in zip(self.tables, of_pipes, strict=True)}

    def _furthest_wall(self, variables: Variables, means: Array) -> float:
        """Gives the wall's temperature on the arc where it differs most from the mesh's `means`."""
        exchange = self.exchange(variables)
        walls = exchange.walls(exchange.solved(means, np.array([inlet.finite(variables) for inlet in self.inlets])))
        return float(walls[np.abs((walls - means) * (exchange.conductances > 0)).argmax()])

    def check_surroundings(self, at: Point, most_misfit: float = 0.05) -> None:
        """Refuses the run if they change so that a pipe's heat is off by more than `most_misfit`. All ranks call it."""
        setting = self._setting
        surroundings = self.surroundings
        changing = surroundings.changing_symbols - {"t"}
        if not changing:
            return
        size = setting.space.size
        fields = {name: at.x[index * size :][:size] for index, name in enumerate(setting.fields)}
        step = max(int(np.searchsorted(setting.nodes, at.t)) - 1, 0)
        variables = {**setting.at_start, "t": self.middles[min(step, len(self.middles) - 1)]}
        parameters = (changing | symbols_of([*self.formulas, *self.inlets])) & {*at.u}
        variables |= at.numbers(parameters)
        means = self.network.arc_means(fields[T.value])
        temperature = float(np.average(means, weights=self.bores.areas))
        states = [fields]
        if any(T.value in film.symbols for film in surroundings.films):
            # Right above a bore, a surface is somewhere between the mesh's temperature and the wall's.
            states.append(fields | {T.value: np.full(size, self._furthest_wall(variables, means))})
        used = self._variant_at(variables["t"])
        variants = [surroundings.variant(self.bores.ground.at(variables, state, temperature)) for state in states]
        misfits = np.max([self.misfits(used, variant, variables) for variant in variants], axis=0)
        if misfits.max() > most_misfit:
            keys = sorted({formula.key for formula in surroundings.data if formula.changing_symbols - {"t"}})
            raise _too_coarse(
                setting,
                {name: values[self._arcs_of[misfits.argmax()]] for name, values in self.bores.on_axis.items()},
                f"pipe.{self.tables[misfits.argmax()].name}: its heat may be off by {misfits.max():.0%}, as "
                f"{listing(keys)} changes with the state or a control within a cell of it. Refine the mesh about the "
                "pipe (mesh.refine), until the cells are no wider than its distance from that surface or material.",
            )
