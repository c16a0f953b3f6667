"""Fluxes through the boundary: F = -value (Neumann), F = transfer * (T - ambient) (Robin), and radiation."""

from collections.abc import Iterator
from functools import partial

from hpcocp.case.schema.equation import Boundary
from hpcocp.expr.formula import Formula, apply, symbol
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.assembly import Integrand
from hpcocp.physics.heat.state_dependent import loss_terms
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import COEFFICIENT_TIME, Inflow, Term, WeakForm


def boundary_flux(setting: Setting) -> Iterator[WeakForm | Term | Inflow]:
    sample, mean = setting.events.sample, setting.events.mean
    for condition in setting.conditions:
        table = condition.table
        if table.type == "dirichlet":
            continue
        # A condition has some of these keys, and the others are 0.
        exchange = apply("abs", table.transfer + table.emissivity)
        yield Inflow((sample(exchange * (table.ambient - T)) + table.value).labelled(condition.key), condition.patch)
        account = ("boundaries", condition.key)
        on_patch = partial(Integrand, patch=condition.patch, subdivided=True)
        if table.type == "neumann" and not fields_in(table.value):
            yield WeakForm(load=[on_patch(table.value)], account=account)
        elif table.type == "robin" and not fields_in(table.transfer + table.ambient):
            inflow = on_patch(_robin_load(setting, table.transfer, table.ambient))
            yield WeakForm(setting.lumping.of_loss(on_patch(mean(table.transfer))), [inflow], account)
        else:
            loss = (mean(exchanged(setting, table)) - table.value).labelled(condition.key)
            yield from loss_terms(setting, loss, condition.patch, account)


def exchanged(setting: Setting, table: Boundary) -> Formula:
    """Gives the heat that a condition loses to its ambient."""
    if table.type == "radiation":
        return table.emissivity * (setting.emission(T) - setting.emission(table.ambient))
    return table.transfer * (T - table.ambient)


def _robin_load(setting: Setting, transfer: Formula, ambient: Formula) -> Formula:
    """The load takes the transfer when the matrix does, or a body at the ambient would not stay there."""
    events = setting.events
    product = (transfer * ambient).labelled(ambient.key)
    if events.mean(transfer) != events.sample(transfer) and "t" in ambient.symbols:
        return events.mean(product)
    with_matrix = events.mean(transfer).substitute({"t": symbol(COEFFICIENT_TIME)})
    return (with_matrix * events.mean(ambient)).labelled(ambient.key)
