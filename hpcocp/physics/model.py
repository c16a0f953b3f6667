"""The equation d/dt E(x) + F(x) = B u of a case, put together from the tables of terms."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.formula import Formula, symbol
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.assembly import AtNodes
from hpcocp.fem.forms import Mass
from hpcocp.fem.separated import Separated, nodal
from hpcocp.physics.activation.arrivals import Arrival
from hpcocp.physics.activation.joints import first_values
from hpcocp.physics.actuators import Actuator
from hpcocp.physics.assembled import Assembled
from hpcocp.physics.concrete.fields import concrete_fields, hydration_heat
from hpcocp.physics.dirichlet import Dirichlet
from hpcocp.physics.flow.carried import CarriedKinetics
from hpcocp.physics.heat.advection import advection, stabilisation
from hpcocp.physics.heat.boundary_flux import boundary_flux
from hpcocp.physics.heat.conduction import conduction
from hpcocp.physics.heat.contact import contact
from hpcocp.physics.heat.limiter import limiter
from hpcocp.physics.heat.shaped_loads import shaped_loads
from hpcocp.physics.heat.sheets import sheet_conduction
from hpcocp.physics.heat.sources import reaction, source
from hpcocp.physics.heat.storage import absence, capacity, latent_heat, reaction_heat
from hpcocp.physics.heaters.heater import Heater
from hpcocp.physics.initial import interpolated
from hpcocp.physics.kinetics import Kinetics
from hpcocp.physics.mechanics.solid import ElasticSolid
from hpcocp.physics.nodal_term import NodalTerm
from hpcocp.physics.pipes.kirchhoff import NonlinearPipes
from hpcocp.physics.pipes.term import Pipes, pipes
from hpcocp.physics.radiation.enclosure import enclosures
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import RATE, STATE, STORED, Affine, Inflow, Storage, Term, WeakForm
from hpcocp.physics.variables import variables_of

EITHER_SIGN = Inflow(symbol("any heat:"))  # nothing bounds this symbol
# What makes a model implicit, for messages.
IMPLICIT = "data that depend on T, radiation, latent heat, variables or unknown fields"

# Each gives the terms of its kind that a case has: those of E, and those of F.
STORAGE: list[Callable[[Setting], Iterable[Storage | Term | Inflow]]] = [
    capacity,
    latent_heat,
    hydration_heat,
    reaction_heat,
    absence,
]
FLUXES: list[Callable[[Setting], Iterable[WeakForm | Affine | Term | Inflow]]] = [
    reaction,
    conduction,
    sheet_conduction,
    advection,
    stabilisation,
    source,
    shaped_loads,
    boundary_flux,
    contact,
    enclosures,
    pipes,
    limiter,
]


@dataclass(frozen=True)
class AffinePart:
    """The affine terms with the boundary and initial values; or the derivative of all that by one parameter."""

    storage: Sequence[Storage]
    fluxes: Sequence[Affine]
    boundary_values: Separated[Array]
    initial: Mapping[str, Separated[Array]]  # by field

    def derivative(self, name: str) -> "AffinePart":
        return AffinePart(
            [Storage(slope, term.field) for term in self.storage if (slope := term.matrix.derivative(name))],
            [flux for term in self.fluxes if (flux := term.derivative(name))],
            self.boundary_values.derivative(name),
            {field: values.derivative(name) for field, values in self.initial.items()},
        )

    @property
    def matrix_formulas(self) -> list[Formula]:
        stored = [formula for term in self.storage for formula in term.matrix.formulas]
        return stored + [formula for term in self.fluxes for formula in term.matrix_formulas]

    @property
    def data_formulas(self) -> list[Formula]:
        given = [formula for values in (self.boundary_values, *self.initial.values()) for formula in values.formulas]
        return given + [formula for term in self.fluxes for formula in term.load_formulas]


def _inflows_of(given: Sequence[object], stores: bool) -> list[Inflow]:
    """Gives the inflows of all that one physics has `given`, which is a part of E if it `stores`, and else of F.

    If it has declared any, they speak for all of its terms.
    """
    declared = [entry for entry in given if isinstance(entry, Inflow)]
    derive = _of_storage if stores else _of_flux
    return declared or [inflow for term in given for inflow in derive(term)]


def _of_storage(term: object) -> Iterator[Inflow]:
    """Heat that is stored as a function of another field is set free when that field changes."""
    if isinstance(term, Storage) and term.field in (STATE, RATE):
        return
    if isinstance(term, NodalTerm) and set(term.function.arguments) <= {T.value}:
        return
    if not (isinstance(term, Term) and term.account == STORED):
        yield EITHER_SIGN


def _of_flux(term: object) -> Iterator[Inflow]:
    if isinstance(term, WeakForm):
        # Every form but the mass takes a slope or a jump of the state, and a uniform one has none.
        yield from (Inflow(-loss.formula * T, loss.patch) for loss in term.matrix if type(loss.form) is Mass)
        yield from (Inflow(gain.formula, gain.patch) for gain in term.load)
    elif isinstance(term, NodalTerm) and term.inflow:
        yield term.inflow
    elif not isinstance(term, Term) or term.account:
        yield EITHER_SIGN


def _refuse_what_has_no_solid(setting: Setting) -> None:
    table = setting.tables.mechanics
    mesh = setting.space.mesh
    if table and mesh.dimension == 1:
        raise InputError("mechanics: needs a mesh in 2D or 3D.")
    if table and table.given("plane") and (mesh.dimension == 3 or mesh.axisymmetric):
        raise InputError("mechanics.plane: is for flat 2D meshes alone. Remove it.")


def sorted_fluxes(
    setting: Setting, fluxes: Sequence[WeakForm | Affine | Term]
) -> tuple[list[WeakForm], list[Affine], list[Term]]:
    """Gives the weak forms as they act in the phases; the affine terms, with the sum of those first; and the rest."""
    switched = setting.activation.switched
    given = (term for term in fluxes if isinstance(term, WeakForm))
    forms = [WeakForm(switched(form.matrix), switched(form.load), form.account) for form in given]
    others = [term for term in fluxes if not isinstance(term, WeakForm | Term)]
    return forms, [Assembled.of(setting.space, forms), *others], [term for term in fluxes if isinstance(term, Term)]


class Model:
    """The terms of a case by their kinds, with its actuators, kinetics, and boundary and initial values."""

    def __init__(self, setting: Setting) -> None:
        _refuse_what_has_no_solid(setting)
        self.setting = setting
        self.space = setting.space
        of_storage = [list(physics(setting)) for physics in STORAGE]
        of_fluxes = [list(physics(setting)) for physics in FLUXES]
        self.inflows = [inflow for given in of_storage for inflow in _inflows_of(given, stores=True)]
        self.inflows += [inflow for given in of_fluxes for inflow in _inflows_of(given, stores=False)]
        storage = [term for given in of_storage for term in given if not isinstance(term, Inflow)]
        fluxes = [term for given in of_fluxes for term in given if not isinstance(term, Inflow)]
        self.nonlinear_storage = [term for term in storage if isinstance(term, Term)]
        stored = [term for term in storage if isinstance(term, Storage)]
        self.weak_forms, affine, self.nonlinear_fluxes = sorted_fluxes(setting, fluxes)
        self.assembled = cast(Assembled, affine[0])
        self.pipes = next((term for term in fluxes if isinstance(term, Pipes | NonlinearPipes)), None)

        patches = setting.control_patches
        acting = (control for control in setting.tables.control if control.name in patches)
        self.actuators = [Actuator(setting, control) for control in acting if not fields_in(control.shape)]
        self.heaters = [actuator.profile for actuator in self.actuators if isinstance(actuator.profile, Heater)]
        self.dirichlet = Dirichlet(setting)
        self.nodal_fields = concrete_fields(setting)
        self.arrivals = [Arrival(setting, phase) for phase in range(1, setting.activation.count)]

        ages = any(mix.mechanics for _, mix in setting.tables.mixes)
        self.solid_grows = bool(setting.tables.mechanics and (ages or self.arrivals))
        self.elastic_solid = ElasticSolid(setting) if setting.tables.mechanics and not self.solid_grows else None
        self.second_order = any(term.field == RATE for term in stored)
        initial = {STATE: interpolated(setting, setting.materials.initial)}
        variables = variables_of(setting)
        initial |= {v.name: nodal(self.space, first_values(setting, v)) for v in variables}
        for name, default in setting.coefficients.items():  # where the control does not give it
            outside = np.setdiff1d(np.arange(self.space.size), self.space.owned_nodes(patches[name]))
            initial[name] = nodal(self.space, [AtNodes(default, outside)])
        kinetics = CarriedKinetics if any(variable.carried for variable in variables) else Kinetics
        self.kinetics = kinetics(setting, variables) if len(setting.fields) > 1 else None
        self.implicit = bool(self.nonlinear_storage or self.nonlinear_fluxes or self.kinetics)  # stages need Newton
        if self.second_order and self.implicit:
            raise InputError(f'equation.type: a wave cannot have {IMPLICIT}. Remove them, or use "heat".')
        if self.second_order:
            initial[RATE] = interpolated(setting, setting.materials.initial_rate)
        self.affine = AffinePart(stored, affine, self.dirichlet.values, initial)

    def nonlinearity(self, parameters: Collection[str]) -> str | None:
        """Tells why the state is not affine in the controls, of which these are the parameters; None if it is."""
        if self.nonlinear_storage or self.nonlinear_fluxes:
            return "a term of the equation is not linear in the state"
        if self.kinetics:
            return "the case has variables, or a coefficient field"
        if self.setting.tables.controller:
            return "a controller closes a loop"
        if self.arrivals:
            return "regions arrive in stages"
        if self.nodal_fields:
            return "the heat of hydration is not linear in the temperature"
        for actuator in self.actuators:
            if actuator.slopes:
                return f"a parameter control moves the load of {actuator.control.name}"
        for formula in self.affine.matrix_formulas:
            if not formula.symbols.isdisjoint(parameters):
                return f"a parameter control in {formula.key} multiplies the state"
        for formula in self.affine.data_formulas:
            if not is_affine(formula, parameters):
                return f"{formula.key} is not linear in the parameter controls"
        return None
