"""Fluxes through the boundary: F = -value (Neumann), F = transfer * (T - ambient) (Robin), and radiation."""

from collections.abc import Iterator
from functools import partial

from hpcocp.expr.formula import apply, symbol
from hpcocp.expr.pointwise import T, fields_in
from hpcocp.fem.assembly import Integrand
from hpcocp.physics.setting import Setting
from hpcocp.physics.state_dependent import flux_terms
from hpcocp.physics.term import COEFFICIENT_TIME, Inflow, Term, WeakForm


def boundary_flux(setting: Setting) -> Iterator[WeakForm | Term | Inflow]:
    for condition in setting.conditions:
        table = condition.table
        if table.type == "dirichlet":
            continue
        # A condition has some of these keys, and the others are 0.
        exchange = apply("abs", table.transfer + table.emissivity)
        yield Inflow((exchange * (table.ambient - T) + table.value).labelled(condition.key), condition.patch)
        account = ("boundaries", condition.key)
        on_patch = partial(Integrand, patch=condition.patch, subdivided=True)
        loss = table.transfer * (T - table.ambient) - table.value
        if table.type == "radiation":
            loss = table.emissivity * (setting.emission(T) - setting.emission(table.ambient))
        data = table.value + table.transfer + table.ambient
        if table.type == "radiation" or fields_in(data):
            for part in setting.lumping.of_loss(on_patch(loss.labelled(condition.key))):
                yield from flux_terms(setting, part, account)
        elif table.type == "neumann":
            yield WeakForm(load=[on_patch(table.value)], account=account)
        elif table.type == "robin":
            # The load takes the transfer when the matrix does, or a body at the ambient temperature would not stay
            # there when the transfer jumps.
            transfer = table.transfer.substitute({"t": symbol(COEFFICIENT_TIME)})
            inflow = (transfer * table.ambient).labelled(table.ambient.key)
            yield WeakForm(setting.lumping.of_loss(on_patch(table.transfer)), [on_patch(inflow)], account)
