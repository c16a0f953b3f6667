"""A sweep keeps the first steps of the last one, as far as their controls are the same."""

import pytest
from pytest import approx
from support import box

PLATE = {
    "mesh": box(5, 4),
    "time": {"end": 1, "steps": 8},
    "control": [
        {"name": "flux", "type": "flux", "on": "xmax", "varies": "space-time", "cost": 1e-3, "start": "1 + y*t"},
        {"name": "held", "type": "dirichlet", "on": "xmin", "varies": "time", "cost": 1e-3, "start": "t"},
        {"name": "first", "type": "initial", "varies": "space", "cost": 1e-3, "start": "x"},
    ],
    "objective": [{"target": "sin(6*t) * x * y"}, {"type": "terminal", "target": 1}],
}


@pytest.mark.parametrize("scheme", ["cn1", "sdirk2"])
@pytest.mark.parametrize(("name", "row", "steps_taken"), [("flux", 6, 2), ("held", 6, 8), ("first", 0, 8)])
def test_a_late_change_of_a_load_takes_only_the_late_steps(run, scheme, name, row, steps_taken):
    """A consistency check against a first sweep, and a count. The change is on one rank alone."""
    case = PLATE | {"time": PLATE["time"] | {"scheme": scheme}}

    def changed(reduced):
        u = reduced.start.copy()
        owners = run.comm.allgather(reduced.split(u)[name].size > 0)
        for block, view in reduced._controls.each(u):
            if block.name == name and run.comm.rank == owners.index(True):
                view[row] += 1
        return u

    with run.reduced(case) as reduced:
        value = reduced.value(changed(reduced))
        whole_sweep = reduced._team.solves
        gradient = reduced.gradient(changed(reduced))
    with run.reduced(case) as reduced:
        assert reduced.value(reduced.start) != approx(value)
        before = reduced._team.solves
        assert reduced.value(changed(reduced)) == approx(value, rel=1e-12)
        assert reduced._team.solves - before == whole_sweep * steps_taken // 8
        assert reduced.gradient(changed(reduced)) == approx(gradient, abs=1e-13)
