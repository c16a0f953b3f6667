"""The terms of E: sensible heat, latent heat, the heat that variables have given off, and that of inactive nodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcocp.expr.formula import ONE, Variables
from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.assembly import AtNodes, Integrand, assemble_values
from hpcocp.fem.separated import Separated, matrices
from hpcocp.fem.space import Space
from hpcocp.physics.assembled import diagonal_matrix
from hpcocp.physics.heat.state_dependent import enthalpy_terms, flux_terms
from hpcocp.physics.initial import lumped_capacities
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import RATE, SOURCES, STATE, STORED, Inflow, Storage, Term
from hpcocp.physics.variables import variables_of
from hpcocp.runtime.matrix import Matrix


def capacity(setting: Setting) -> Iterator[Storage | Term]:
    """E = the integral of the capacity over T. For a wave it is the momentum, E = capacity * dy/dt."""
    if setting.tables.time is None:
        return
    is_wave = setting.tables.equation.type == "wave"
    per_unit = setting.per_unit**2 if is_wave else setting.per_unit
    constant = []
    for formula, patch in setting.capacities:
        integrand = Integrand((formula * per_unit).labelled(formula.key), patch, setting.storage_form, subdivided=True)
        for part in setting.lumping.of_storage(integrand):
            if fields_in(formula):
                yield from enthalpy_terms(setting, part, STORED)
            else:
                constant.append(part)
    yield Storage(matrices(setting.space, setting.activation.switched(constant)), RATE if is_wave else STATE)


def latent_heat(setting: Setting) -> Iterator[Term]:
    """E = latent_heat * liquid."""
    if setting.tables.time is None:
        return
    for melting, patch in setting.materials.melting or ():
        stored = (melting.heat * melting.liquid * setting.per_unit).labelled(melting.heat.key)
        integrand = Integrand(stored, patch, setting.melting_form, subdivided=True)
        for part in setting.lumping.of_storage(integrand) if setting.space.degree > 1 else [integrand]:
            yield from flux_terms(setting, part, STORED)


def reaction_heat(setting: Setting) -> Iterator[Term | Inflow]:
    """E = -heat * variable."""
    for variable in variables_of(setting):
        released = (-variable.heat * variable.progress * setting.per_unit).labelled(variable.heat.key)
        integrand = Integrand(released, variable.patch, setting.storage_form, subdivided=True)
        yield from flux_terms(setting, integrand, SOURCES)
        yield Inflow(variable.heat * variable.rate)


def absence(setting: Setting) -> Iterator[Storage]:
    """An inactive node has no other term. E = capacity * T holds it still, and keeps the matrix regular."""
    activation = setting.activation
    parts = []
    for phase in range(1, activation.count):
        nodes = np.flatnonzero(activation.of_all_nodes == phase)
        pieces = lumped_capacities(setting, setting.materials.initial, phase)
        capacities = np.sum([lumped[nodes] for _, lumped in pieces], axis=0) / setting.seconds_per_unit
        parts.append(AtNodes(ONE - activation.since(phase), nodes, capacities))
    if parts:
        yield Storage(Separated(setting.space, parts, _on_the_diagonal))


def _on_the_diagonal(space: Space, parts: Sequence[AtNodes], variables: Variables) -> Matrix:
    return diagonal_matrix(space, assemble_values(space, parts, variables))
