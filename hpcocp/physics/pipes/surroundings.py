"""The resistances C for films, contacts and conductivities that change beside a pipe.

C is computed again whenever those data differ from all for which it is known. Each result is a variant. The steps
follow the variants that the time and the controls' starts call for. What the state or an optimiser does beyond that
is watched, and the case is refused if the heat of a pipe would be off.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.pipes.bores import Bores
from hpcocp.physics.pipes.ground import Ground
from hpcocp.physics.pipes.water import Coefficients, PipeNetwork, WaterExchange

Logarithms = tuple[Array, Array]  # the logarithms of the conductivities' ratios, and of the films' Biot numbers


class Surroundings:
    """The data beside the pipes, and the `variants` of C that they have called for. Each has a C for each phase."""

    def __init__(self, bores: Bores) -> None:
        self._team = team = bores.ground.mesh.team
        self._bores = bores
        self.network = PipeNetwork(team, bores)
        ground = bores.ground
        self._cells = bores.crowded_cells()
        self._films = []
        # A sheet levels the field about a bore much as a film of this transfer does.
        radius, width = bores.sizes
        sheets = [((g / (radius * width)).labelled(g.key), patch) for g, patch in ground.sheets if width]
        for formula, patch in (*ground.films, *ground.contacts, *sheets):
            near = patch.members[np.isin(patch.members // 4, self._cells)]
            if team.any(len(near)):
                self._films.append((formula, Patch("boundary", near)))
        self.films = [formula for formula, _ in self._films]
        self.data = self.films + ground.conductivities_in(self._cells)
        self.variants = [bores.resistances]
        self._misfits: dict[tuple[int, ...], Array] = {}
        self._known = [self._logarithms_in(ground)] if self.changing_symbols else []

    @property
    def changing_symbols(self) -> set[str]:
        return {name for formula in self.data for name in formula.changing_symbols}

    def _logarithms_in(self, ground: Ground, weakest: float = 0.5, strongest: float = 50.0) -> Logarithms:
        """A film counts between a cell's Biot number `weakest`, as good as none, and the bore's `strongest`."""
        along_axes = np.log(np.einsum("cii->ci", ground.conductivities(self._cells)))
        total, count = self._team.sum(np.array([along_axes.sum(), along_axes.size]))
        conductivities = np.exp(along_axes.mean(axis=1))
        radius, width = self._bores.sizes
        films = [np.zeros(0)]
        for formula, patch in self._films:
            inverse_depths = ground.film(formula, patch) / conductivities[self._cells.searchsorted(patch.members // 4)]
            films.append(np.log(np.minimum(inverse_depths, strongest / radius) + weakest / width))
        # If half of the cells change by a factor, each half is off the mean by the root of that factor.
        return 2 * (along_axes - total / count).ravel(), np.concatenate(films)

    def variant(self, ground: Ground, alike: float = 0.25) -> int:
        """Gives the variant for these data. Logarithms that are `alike` share one; 0.25 moves the heat by up to 2 %."""
        logarithms = self._logarithms_in(ground)
        squares = [[((a - b) ** 2).sum() for a, b in zip(logarithms, known, strict=True)] for known in self._known]
        totals = self._team.sum(np.array([*squares, [len(part) for part in logarithms]], float))
        distances = np.sqrt(totals[:-1] / np.maximum(totals[-1], 1)).max(axis=1)
        if distances.min() <= alike:
            return int(distances.argmin())
        self.variants.append(self._bores.resistances_in(ground))
        self._known.append(logarithms)
        return len(self.variants) - 1

    def misfits(self, used: int, true: int, phase: int, coefficients: Coefficients, of_the_mesh: float = 0.1) -> Array:
        """Gives for each pipe about the share by which its heat is off if it takes one variant for the other.

        The mesh itself shows a resistance of at least `of_the_mesh` / conductivity for a metre of pipe.
        """
        key = (used, true, phase, hash(np.concatenate(coefficients).tobytes()))
        if key in self._misfits:
            return self._misfits[key]
        mesh_resistances = of_the_mesh * coefficients.resistivities * self._bores.girths / self._bores.areas
        in_series = coefficients._replace(films=coefficients.films / (1 + coefficients.films * mesh_resistances))

        def heat(variant: int) -> Array:
            exchange = WaterExchange(self.network, in_series, self.variants[variant][phase])
            return self.network.by_pipe(exchange.taken(exchange.solved(1.0)))

        right = heat(true)
        self._misfits[key] = np.abs(heat(used) - right) / np.where(right > 0, right, np.inf)
        return self._misfits[key]
