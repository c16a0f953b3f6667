"""Refuses data whose sign would make the problem ill-posed, before anything is solved."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcocp.errors import InputError, Mistakes
from hpcocp.expr.formula import Formula, Variables
from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.separated import moment
from hpcocp.mesh.mesh import Patch
from hpcocp.physics.materials import Tensor, entries
from hpcocp.physics.setting import Setting


def check_signs(setting: Setting, weights: Sequence[tuple[Formula, Patch]]) -> None:
    """Checks the materials, the transfers, and these `weights` of objectives."""
    materials = setting.materials
    not_negative = [
        *weights,
        *((contact.formula, contact.patch) for contact in setting.interfaces.integrands(setting.space)),
        *((condition.table.transfer, condition.patch) for condition in setting.conditions),
    ]
    for (_, solidus, liquidus), patch in materials.melting or ():
        not_negative.append(((liquidus - solidus).labelled(f"{liquidus.key} - solidus"), patch))
    mistakes = Mistakes()
    for data, strictly in ((setting.positive_data, True), (not_negative, False)):
        for datum, patch in data:
            with mistakes.catch():
                _check_sign(setting, datum, patch, strictly)
    mistakes.raise_any()


def _samples(setting: Setting, formula: Formula, patch: Patch, moments: int = 9) -> Iterator[Variables]:
    """Gives the whole course; or for a formula in space the centroids, chunk by chunk, at so many `moments`."""
    mesh = setting.space.mesh
    if not formula.space_symbols:
        yield setting.course
        return
    count = len(setting.course["t"]) if formula.changing_symbols else 1
    for chunk in patch.chunks():
        centroids = mesh.variables(formula.space_symbols, chunk, mesh.centroid(patch.kind))
        for index in np.unique(np.linspace(0, count - 1, moments).astype(int)):
            yield moment(setting.course, index) | {name: values[:, 0] for name, values in centroids.items()}


def _check_sign(setting: Setting, datum: Tensor, patch: Patch, strictly: bool) -> None:
    formulas = entries(datum)
    whole = Formula("+", tuple(formulas))
    if fields_in(whole):  # the run's `DataWatch` looks at these
        return
    size = 1 if isinstance(datum, Formula) else len(datum)
    with setting.space.team.together():
        for variables in _samples(setting, whole, patch):
            values = np.broadcast_arrays(*(np.atleast_1d(formula.finite(variables)) for formula in formulas))
            matrices = np.stack(values, axis=-1).reshape(-1, size, size)
            least = values[0] if size == 1 else np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2))[:, 0]
            if (wrong := least <= 0 if strictly else least < 0).any():
                place = whole.place(variables, wrong)
                if isinstance(datum, Formula):
                    wanted = "be above 0" if strictly else "not be negative"
                    raise InputError(f"{datum.key}: must {wanted}, but it is {least[wrong][0]:g}{place}.")
                key = formulas[0].key.removesuffix(".0.0")
                raise InputError(f"{key}: the matrix is not positive definite{place}.")
