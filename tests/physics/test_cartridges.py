"""Heaters along paths: their load, their sheath, and how they are kept inside the body."""

import numpy as np
import pytest
from derivatives import check_derivatives
from pytest import approx
from round_bodies import ANNULUS, DISC, body

NUMBER = {"type": "parameter", "varies": "none"}


def heater(path, name="h", diameter=0.02, **keys):
    return {"name": name, "type": "source", "varies": "none", "path": path, "diameter": diameter, "start": 1} | keys


def slab(*cells, path, **keys):
    """The unit square or cube, which is held at 0 below and above."""
    return {
        "mesh": {"box": [[0] * len(cells), [1] * len(cells)], "cells": list(cells)},
        "equation": {"conductivity": 1},
        "boundary": [{"on": ["ymin", "ymax"], "type": "dirichlet", "value": 0}],
        "control": [heater(path, **keys)],
    }


def in_slab(source, x, y):
    """The field of 1 W/m there: that of a line between two held planes, mirrored in the insulated sides."""
    images = np.add.outer([source[0], -source[0]], 2 * np.arange(-6, 7)).reshape(-1, 1)
    along = np.cosh(np.pi * (np.atleast_1d(x) - images))
    ratios = (along - np.cos(np.pi * (y + source[1]))) / (along - np.cos(np.pi * (y - source[1])))
    return np.log(ratios).mean(axis=1).sum() / (4 * np.pi)


def on_wall(source, radius=0.01):
    angles = np.arange(16) * np.pi / 8
    return in_slab(source, source[0] + radius * np.cos(angles), source[1] + radius * np.sin(angles))


def sheath(result, name="h"):
    return result.summary["heaters"][name]["sheath"]


@pytest.mark.parametrize(
    "cells, degree, at",
    [((4, 4), 1, (0.55, 0.43)), ((4, 4), 1, (0.03, 0.04)), ((5, 5), 2, (0.43, 0.03)), ((4, 4), 3, (0.5, 0.5))]
    + [((4, 4, 3), 1, (0.43, 0.06)), ((3, 3, 2), 2, (0.55, 0.43))],
)
def test_the_sheath_in_cells_of_ten_diameters(run, cells, degree, at):
    """In 3D the heater enters from outside, and ends flush with the far face."""
    path = [[*at, -0.2], [*at, 1]] if len(cells) == 3 else [list(at)]
    summary = run.simulate(slab(*cells, path=path), {"mesh.degree": degree}).summary
    assert summary["heaters"]["h"]["sheath"] == approx(on_wall(at), rel=0.015)
    assert summary["state"]["max"] == approx(on_wall(at), rel=0.015)
    assert summary["energy"]["controls"]["h"] == approx(1, rel=1e-12)
    assert summary["heaters"]["h"]["path"] == path


def test_a_plane_of_symmetry_a_fit_and_a_conductivity_in_t(run):
    """Kirchhoff's transform T + 2 T^2 has the field of the whole heater, of which the mesh has half."""
    case = slab(5, 5, path=[[0, 0.43]], transfer=40)
    summary = run.simulate(case, {"equation.conductivity": "1 + 4*T"}).summary
    bore = (np.sqrt(1 + 8 * on_wall((0, 0.43))) - 1) / 4
    assert summary["state"]["max"] == approx(bore, rel=0.015)
    assert summary["heaters"]["h"]["sheath"] - summary["state"]["max"] == approx(2 / (np.pi * 0.02 * 40))
    assert "plane of symmetry" in summary["warnings"][0]


def test_what_rings_within_a_bore_is_no_extreme(run):
    """A node on the axis of this heater is hotter than its wall."""
    case = slab(16, 16, path=[[0.5, 0.5]], diameter=0.025) | {"constraint": [{"type": "maximum", "limit": 1}]}
    summary = run.simulate(case, {"mesh.degree": 2}).summary
    assert (
        summary["state"]["max"] == summary["constraints"][0]["value"] == approx(on_wall((0.5, 0.5), 0.0125), rel=3e-3)
    )


def test_a_heater_between_two_materials(run):
    """On the plane between them it has the field of their mean conductivity."""
    overrides = {"mesh.regions": {"top": "y > 0.5"}, "equation.conductivity": {"domain": 1, "top": 0.01}}
    result = run.simulate(slab(6, 6, path=[[0.43, 0.5]]), overrides)
    assert sheath(result) == approx(on_wall((0.43, 0.5)) / 0.505, rel=0.015)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_far_field_has_the_order_of_the_elements(run, degree):
    """The heater is one diameter below a held face. The error's constant depends on where it lies in its cell."""
    case = slab(4, 4, path=[[0.37, 0.97]]) | {"output": {"probes": {"p": [0.75, 0.25]}}}
    results = (run.simulate(case, {"mesh.cells": [n, n], "mesh.degree": degree}) for n in (4, 32))
    coarse, fine = (abs(result.summary["probes"]["p"] - in_slab((0.37, 0.97), 0.75, 0.25)) for result in results)
    assert np.log(coarse / fine) / np.log(8) > degree + 0.7


def test_an_eccentric_heater_in_curved_cells(run):
    """A line at e in a disc that is held has its image at 1/e, so its wall is at ln((1 - e^2) / radius) / 2 pi."""
    case = slab(4, 4, path=[[0.6, 0.6]]) | {"mesh": {"file": body(run, DISC, 0.35), "degree": 2}}
    case["boundary"][0]["on"] = "boundary"
    assert sheath(run.simulate(case)) == approx(np.log(0.28 / 0.01) / (2 * np.pi), rel=0.02)


def test_a_ring(run):
    """Far from the axis a ring is a straight heater."""
    case = slab(4, 4, path=[[200.55, 0.43]], start=2 * np.pi * 200.55)
    case["mesh"] |= {"box": [[200, 0], [201, 1]], "axisymmetric": True}
    assert sheath(run.simulate(case)) == approx(on_wall((0.55, 0.43)), rel=0.01)


def placed(case, **starts):
    case["parameters"] = starts
    case["control"] += [NUMBER | {"name": name, "lower": -3, "upper": 3} for name in starts]
    return case


@pytest.mark.parametrize("degree", [1, 2])
def test_derivatives_of_a_bent_heater(run, degree):
    path = [["a", 0.3, -0.1], ["a + b/9", "b", 0.6], [0.8, "b", "c"]]
    case = placed(slab(3, 3, 3, path=path, diameter=0.15, varies="time", transfer=9), a=0.4, b=0.45, c=0.66)
    case |= {"time": {"end": 0.1, "steps": 2}, "objective": [{"target": "x / 9"}, {"of": "h.sheath", "target": 0}]}
    case["equation"] |= {"conductivity": [["1 + T + c", 0.2, 0], [0.2, 2, 0], [0, 0, "1 + x"]]}
    check_derivatives(run, case, {"mesh.degree": degree})


@pytest.mark.parametrize("limit", [{"of": "h.sheath"}, {}])
def test_the_most_power_under_a_limit(run, limit):
    """A limit in the body sees the bore, which is twice as hot as any node."""
    case = slab(4, 4, path=[[0.55, 0.43]], price=-1, cost=1e-3, upper=100)
    case["constraint"] = [{"type": "maximum", "limit": 3} | limit]
    summary = run.solve(case).summary
    assert summary["controls"]["h"]["value"] == approx(3 / on_wall((0.55, 0.43)), rel=0.01)
    assert summary["constraints"][0]["value"] == approx(3, rel=1e-4)


@pytest.mark.parametrize("limit", [{"of": "h.sheath"}, {}])
def test_a_reduced_model_sees_the_limit(run, limit):
    """The verdict rests on the adjoint, so false rows would not converge. Exact tangents take over 100 sweeps."""
    case = placed(slab(11, 11, path=[["a", "b"]], varies="time", lower=0, cost=1e-4), a=0.4, b=0.45)
    case |= {"time": {"end": 0.2, "steps": 36, "scheme": "euler"}, "objective": [{"target": "2 * x * y"}]}
    summary = run.solve(case | {"constraint": [{"type": "maximum", "limit": 2} | limit]}).summary
    assert summary["heaters"]["h"]["sheath"] == approx(2, rel=1e-3) and summary["sweeps"] < 70


def test_a_limit_in_the_body_traps_no_heater_between_nodes(run):
    """A consistency check: on cells as wide as the heaters, it is the same as limits on their sheaths."""
    case = {
        "mesh": {"box": [[0, 0], [0.3, 0.045]], "cells": [37, 7], "degree": 2},
        "equation": {"conductivity": 30},
        "boundary": [{"on": "ymax", "type": "robin", "transfer": 150, "ambient": 20}],
        "objective": [{"on": "ymax", "target": 150}],
        "control": [heater([[f"x{i}", f"y{i}"]], f"h{i}", 0.008, lower=0, start=1500) for i in range(4)],
    }
    placed(case, **{f"x{i}": 0.06 + 0.055 * i for i in range(4)}, **{f"y{i}": 0.02 for i in range(4)})
    limits = [{}], [{"of": f"h{i}.sheath"} for i in range(4)]
    results = (
        run.solve(case, {"constraint": [{"type": "maximum", "limit": 178} | of for of in each]}) for each in limits
    )
    in_body, on_sheaths = (result.summary["objective"] for result in results)
    assert in_body == approx(on_sheaths, rel=1e-3)


def test_heaters_stop_at_the_surface_and_at_each_other(run):
    """Both are drawn to the same corner, and one starts outside the body."""
    case = placed(slab(4, 4, path=[["a", "b"]], diameter=0.1, lower=1, upper=1), a=0.5, b=0.6, c=1.2)
    case["control"].append(heater([["c", 0.05]], "g", 0.1, lower=1, upper=1))
    case["objective"] = [{"type": "value", "of": "(a + 1)^2 + 9 * (b + 1)^2 + (c - 0.2)^2 / 9"}]
    assert run.solve(case, {"objective.0.of": "(a + 1)^2 + (b + 1)^2 + (c - 2)^2"}).summary["heaters"]["h"]["path"] == [
        approx([0.05, 0.05], abs=2e-5)
    ]
    heaters = run.solve(case, {"objective.0.of": "(a + 1)^2 + 9 * (b + 1)^2 + (c + 1)^2"}).summary["heaters"]
    assert [heaters[name]["path"][0] for name in "hg"] == [approx([x, 0.05], abs=2e-5) for x in (0.05, 0.15)]
    assert heaters["h"]["touches"] == ["the surface", "control.g"]


def warmed_block(shift, band):
    """Two heaters of the least rating take the top of a block, whose corner is at `shift`, to 1 within the `band`."""
    rated = {"varies": "time", "lower": 0, "upper": "rating", "start": 0}
    late = {"on": "ymax", "during": [0.3, 0.4]}
    starts = {"a": 0.1, "b": 0.1, "c": 0.5, "d": 0.1}
    return {
        "parameters": {name: shift + start for name, start in starts.items()} | {"rating": 5},
        "mesh": {"box": [[shift, shift], [shift + 1, shift + 0.4]], "cells": [10, 4], "degree": 2},
        "time": {"end": 0.4, "steps": 8},
        "equation": {"conductivity": 1, "capacity": 1, "initial": 0},
        "boundary": [{"on": "boundary", "type": "robin", "transfer": 0.5, "ambient": 0}],
        "control": [
            heater([["a", "b"]], "left", **rated),
            heater([["c", "d"]], "right", **rated),
            *(NUMBER | {"name": name} for name in "ac"),
            *(NUMBER | {"name": name, "upper": shift + 0.25} for name in "bd"),
            NUMBER | {"name": "rating", "lower": 0},
        ],
        "objective": [{"type": "value", "of": "rating"}],
        "constraint": [late | {"type": "minimum", "limit": 1 - band}, late | {"type": "maximum", "limit": 1 + band}],
        "output": {"accuracy": False, "every": 0},
    }


@pytest.mark.one_rank
def test_placing_does_not_depend_on_the_origin(run):
    """By symmetry, the heaters end as each other's mirror images."""
    near, far = (run.solve(warmed_block(shift, 0.05)).summary for shift in (0, 50))
    assert far["objective"] == approx(near["objective"], rel=1e-3) and far["sweeps"] <= 1.2 * near["sweeps"]
    assert near["controls"]["a"]["value"] + near["controls"]["c"]["value"] == approx(1, abs=0.02)


def test_a_heater_stops_at_a_bore(run):
    case = placed(slab(4, 4, path=[["a", "b"]], diameter=0.2, lower=1, upper=1), a=1.2, b=0.9)
    case |= {"mesh": {"file": body(run, ANNULUS, 0.4)}, "objective": [{"type": "value", "of": "a^2 + (b - 0.5)^2"}]}
    case["boundary"][0]["on"] = "rim"
    assert run.solve(case).summary["heaters"]["h"]["path"][0] == approx([0, 1.1], abs=0.06)


def test_a_blind_end_may_come_flush(run):
    case = placed(
        slab(2, 2, 2, path=[["a", 0.5, 0], ["b", 0.5, "c"]], diameter=0.2, lower=1, upper=1), a=0.4, b=0.5, c=0.6
    )
    case["objective"] = [{"type": "value", "of": "(a - 2)^2 + (b - 2)^2 + (c - 2)^2"}]
    found = run.solve(case).summary["heaters"]["h"]["path"]
    assert found == [approx([0.9, 0.5, 0], abs=1e-4), approx([0.9, 0.5, 1], abs=1e-4)]


@pytest.mark.parametrize(
    "overrides, words",
    [
        ({"control.h.path": [[0.5, 0.995]]}, "control.h.path: the heater sticks out of the body by 0.005 m"),
        ({"control.h.path": [[0.5, 0]]}, "control.h.path: the heater sticks out of the body by 0.01 m"),
        ({"control.h.path": [[50, 50]]}, "control.h.path: the heater sticks out of the body"),
        ({"control.h.path": [[0.5, 0.5, 0.5]]}, "control.h.path: a point on this mesh has the coordinates x, y."),
        ({"control.h.path": [[0.5, "t"]], "time.end": 1}, "control.h.path: cannot depend on t."),
        ({"control.h.path": [[0, 0.5]], "mesh.axisymmetric": True}, "control.h.path: is a ring, which must clear"),
        ({"control.h.on": "domain"}, "a control with a path takes no on"),
        ({"control.h.shape": "x"}, "a control with a path takes no shape"),
        ({"control": [heater([[0.5, 0.5]]), heater([[0.51, 0.5]], "g")]}, "the heater overlaps control.h by 0.01 m"),
    ],
)
def test_one_mistake_has_one_message(run, overrides, words):
    message = run.refusal(slab(2, 2, path=[[0.5, 0.5]]), overrides, "simulate")
    assert words in message and "\n" not in message.strip(), message


def aimed(**objective):
    case = slab(2, 2, path=[[0.55, 0.43]], varies="time", cost=1e-9)
    return case | {"time": {"end": 0.1}, "objective": [{"of": "h.sheath"} | objective]}


@pytest.mark.parametrize(
    "objective", [{"target": 1}, {"type": "minimax", "target": "t"}, {"type": "integral", "of": "(h.sheath - 1)^2"}]
)
@pytest.mark.parametrize("opened", [{}, {"control.h.segments": 2}, {"time.steps": 4, "accuracy.T": 0.1}])
def test_no_steps_are_chosen_for_a_target_of_the_sheath(run, objective, opened):
    message = run.refusal(aimed(**objective), opened)
    assert "objective.0.of: h.sheath jumps" in message and "Give time.steps" in message


def test_a_target_of_the_sheath_is_met_on_given_steps_and_simulated_on_open_ones(run):
    assert sheath(run.solve(aimed(target="10 * t"), {"time.steps": 4})) == approx(1, rel=1e-4)
    idle = run.simulate(aimed(target=2), {"control.h.start": 0}).summary
    assert idle["objective"] == approx(0.1 * 2**2 / 2)
