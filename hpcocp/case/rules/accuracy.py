"""Checks of [accuracy] against the rest of the case."""

from collections.abc import Iterator

from hpcocp.case.case import Case, keyed
from hpcocp.case.schema.values import RESULTS
from hpcocp.errors import InputError, near_miss, printable, quoted
from hpcocp.expr.calculus import is_affine
from hpcocp.expr.pointwise import field


def tolerances(case: Case) -> Iterator[str]:
    tables = case.tables
    if (accuracy := tables.accuracy) is None:
        return
    if not tables.output.accuracy:
        yield "output.accuracy: is false, but [accuracy] can be met only by estimating the errors. Remove one."
    if accuracy.objective and not (tables.objective or tables.measurement or tables.control):
        yield "accuracy.objective: the case has no objective. Remove the key."
    fields = [variable.name for variable in tables.variable] + [name for name in case.more_fields if name in RESULTS]
    for name in accuracy.of_fields:
        if name in fields:
            continue
        if name in RESULTS:
            hint = " The case's physics does not give it."
        elif name.lower() in ("state", "temperature", "t"):
            hint = " The state's tolerance is accuracy.T."
        else:
            hint = near_miss(name, [*type(accuracy).model_fields, *fields])
        yield f"accuracy.{printable(name)}: the case has no variable or field {quoted(name)}.{hint}"


def refuse_open_mesh(case: Case) -> None:
    """Only a run can tell which mesh is fine enough, so a ReducedObjective needs one that is given."""
    tables = case.tables
    if tables.has_open_mesh:
        key = "accuracy" if tables.accuracy else "mesh.file" if tables.mesh.file else "mesh.cells"
        raise InputError(
            f"{key}: leaves the mesh open, and a ReducedObjective chooses none. Solve the case and take its best.toml, "
            "or give a mesh and no [accuracy]: the mesh.xdmf of a simulation will do."
        )


def refuse_sheath_targets_on_open_steps(case: Case) -> None:
    """A sheath jumps with its power, which is held in each step, and objectives see it at the ends of the steps alone.

    The optimiser hits the target there, and halved steps then show the saw teeth in between. So the misfit's error
    stays far above its tolerance until the steps are thousands, with knots too.
    """
    tables = case.tables
    heaters = [c.name for c in case.unknowns if c.path and c.in_time]
    for key, objective in keyed("objective", tables.objective if tables.has_open_steps else ()):
        for name in heaters:
            sheath = field(f"{name}.sheath").value
            is_bent_integral = objective.type == "integral" and not is_affine(objective.of, [sheath])
            is_misfit = objective.type in ("tracking", "minimax") or is_bent_integral
            if is_misfit and objective.at is None and sheath in objective.of.symbols:
                raise InputError(
                    f"{key}.of: {name}.sheath jumps with the power in each step, so no steps can be chosen for this "
                    "objective. Give time.steps and no [accuracy], or hold the sheath by a constraint."
                )


RULES = (tolerances,)
