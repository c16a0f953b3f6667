"""Totals and energies of heaters that controllers drive, on the lump T' = u - T."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import box

from hpcocp import load_case
from hpcocp.commands.simulate import simulate
from hpcocp.discrete.problem import Problem
from hpcocp.errors import Interrupted
from hpcocp.functional.taylor import taylor_tests
from hpcocp.hessians.tangents import TangentLinearisation
from hpcocp.runtime.team import Silence, Team
from hpcocp.studies.run import Options


def heater(name="u", **keys):
    return {"name": name, "type": "source", "varies": "time", **keys}


def number(name, **keys):
    return {"name": name, "type": "parameter", "varies": "none", **keys}


def loop(**keys):
    return {"drives": "u", "probe": "p", "setpoint": 1, "gain": 3} | keys


def limit(kind, value, *controls):
    return {"name": kind, "type": kind, "controls": list(controls or "u"), "limit": value}


def lump(steps, end, **tables):
    case = {"mesh": box(4), "time": {"end": end, "steps": steps}, "equation": {"reaction": 1}, "control": [heater()]}
    return case | {"output": {"probes": {"p": [0.3]}, "every": 0}, "controller": [loop()]} | tables


def limits_of(result):
    return {entry["name"]: entry for entry in result.summary["constraints"]}


def used_by(gain, end):
    """The integral of u = gain (1 - T), with T = gain / (1 + gain) (1 - exp(-(1 + gain) t))."""
    return gain / (1 + gain) * (end + gain / (1 + gain) * (1 - np.exp(-(1 + gain) * end)))


def test_a_proportional_loop_asks_for_most_at_its_start(run):
    result = run.simulate(lump(20, 2, constraint=[limit("total", 2.5), limit("energy", 3)]))
    total, energy = limits_of(result).values()
    assert (total["value"], total["margin"], total["time"]) == (approx(3), approx(-0.5), 0)
    assert (total["satisfied"], energy["satisfied"], total["point"]) == (False, True, [])
    assert (energy["value"], energy["time"]) == (approx(used_by(3, 2), rel=1e-4), 2)


def test_a_derivative_time_softens_the_start(run):
    """u = gain (1 - T) - lead (u - T) begins at gain / (1 + lead)."""
    result = run.simulate(lump(40, 1, controller=[loop(derivative_time=0.5)], constraint=[limit("total", 2)]))
    assert limits_of(result)["total"]["value"] == approx(3 / 2.5, rel=2e-4)


def test_a_pi_loop_and_a_ramp_peak_under_a_limit_that_falls(run):
    """Against SciPy. The ramp's knot is no time node."""

    def powers(t, temperature, integral):
        return 0.5 * (1 - temperature) + integral + np.interp(t, [0, 0.93, 3], [0, 0.6, 0])

    def rates(t, y):
        return [powers(t, *y[:2]) - y[0], 2 * (1 - y[0]), powers(t, *y[:2])]

    times = np.linspace(0, 3, 301)
    exact = solve_ivp(rates, (0, 3), [0, 0, 0], t_eval=times, rtol=1e-9, atol=1e-11).y
    margins = 3 - times / 5 - powers(times, *exact[:2])
    ramp = heater("v", knots=[0, 0.93, 3], start="min(0.6 * t / 0.93, 0.6 * (3 - t) / 2.07)")
    limits = [limit("total", "3 - t / 5", "u", "v"), limit("energy", 5, "u", "v")]
    case = lump(60, 3, control=[heater(), ramp], controller=[loop(gain=0.5, integral_time=0.25)], constraint=limits)
    total, energy = limits_of(run.simulate(case)).values()
    assert (total["margin"], total["time"]) == (approx(margins.min(), abs=1e-3), approx(times[margins.argmin()]))
    assert energy["value"] == approx(exact[2, -1], rel=1e-4)


@pytest.mark.parametrize(("period", "scheme"), [(None, "cn1"), (None, None), (0.3, None)])
def test_the_energy_is_that_of_the_balance(run, period, scheme):
    """In minutes, beside a constant heater, with a loop that begins on its bound."""
    case = lump(
        12,
        2,
        equation={"reaction": 1, "capacity": 60},
        control=[heater(lower=0, upper=1.5), heater("v", varies="none", start=0.2)],
        controller=[loop(integral_time=1, period=period)],
        constraint=[limit("energy", 100, "u", "v"), limit("total", 2, "u", "v")],
    )
    case["time"] |= {"unit": "min"} | ({"scheme": scheme} if scheme else {})
    result = run.simulate(case)
    energy, total = limits_of(result).values()
    assert energy["value"] == approx(sum(result.summary["energy"]["controls"].values()), rel=1e-10)
    assert total["value"] == approx(1.7)


def tuned(*limits):
    return lump(
        20,
        2,
        parameters={"k": 1},
        control=[heater(), number("k", lower=0.1, upper=50)],
        controller=[loop(gain="k")],
        objective=[{"type": "tracking", "target": 1}],
        constraint=list(limits),
    )


@pytest.mark.parametrize("strategy", ["sqp", "lagrangian"])
def test_a_gain_is_tuned_up_to_an_energy(run, strategy):
    result = run.solve(tuned(limit("energy", 2.2)) | {"solver": {"strategy": strategy}})
    gain = brentq(lambda gain: used_by(gain, 2) - 2.2, 0.1, 50)
    assert result.summary["controls"]["k"]["value"] == approx(gain, rel=2e-3)


def test_a_gain_is_tuned_up_to_a_total(run):
    """The loop begins at its gain, and what is left beside the other heater is 4."""
    case = tuned(limit("total", 4.1, "u", "v"))
    case["control"].append(heater("v", varies="none", lower=0.1, upper=0.1))
    result = run.solve(case)
    assert result.summary["controls"]["k"]["value"] == approx(4, rel=1e-4)
    assert limits_of(result)["total"]["price"] > 0


def test_the_longest_run_that_an_energy_allows(run):
    case = lump(20, "d", parameters={"d": 1}, constraint=[limit("energy", used_by(3, 2))])
    case["control"].append(number("d", lower=0.5, upper=5, price=-1))
    assert run.solve(case).summary["controls"]["d"]["value"] == approx(2, rel=1e-3)


def test_open_steps_meet_the_errors_that_they_state(run):
    case = lump(None, 2, constraint=[limit("energy", 3)], accuracy={"T": "0.01 %"})
    del case["time"]["steps"]
    result = run.simulate(case)
    (error,) = (entry for entry in result.summary["accuracy"]["quantities"] if entry["name"] == "constraint.energy")
    assert error["tolerance"] == approx(1e-4 * used_by(3, 2), rel=1e-3)
    assert abs(limits_of(result)["energy"]["value"] - used_by(3, 2)) <= 2 * error["error"] <= 2 * error["tolerance"]


class StopAt(Silence):
    stop_requested = False

    def step(self, activity, done, total):
        self.stop_requested = done >= 9


def test_the_meters_go_on_after_a_stop(run):
    case = load_case(lump(20, 2, constraint=[limit("total", 2.5), limit("energy", 3)]))
    team = Team(run.comm, StopAt())
    with pytest.raises(Interrupted), team.scope():
        simulate(team, case, Options("out"))
    total, energy = limits_of(run.simulate(case, output="out", resume=True)).values()
    assert (total["value"], energy["value"]) == approx((3, used_by(3, 2)), rel=1e-4)


VARIANTS = {
    "continuous": ({}, {}),
    "sampled": ({"period": 0.8}, {}),
    "derivative": ({"derivative_time": "p / 9"}, {}),
    "nonlinear": ({}, {"equation": {"reaction": "1 + T"}}),
    "end": ({"setpoint": "1 + p"}, {"time": {"end": "2 * q", "steps": 5}}),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_derivatives(team, tmp_path, name):
    """The adjoint by Taylor's test, and the tangents against central differences."""
    law, tables = VARIANTS[name]
    free = [heater("a", start=0.1), heater("b", segments=3, start=0.2), heater("c", varies="none", start=0.1)]
    case = lump(
        5,
        2,
        parameters={"p": 0.7, "q": 1.1},
        control=[heater(), heater("w", type="flux", on="xmax", upper=0.9), *free, number("p"), number("q")],
        controller=[
            loop(**{"gain": "q", "setpoint": "1 + p * t", "integral_time": "2 * q"} | law),
            loop(drives="w", gain="2 * p"),
        ],
        constraint=[limit("total", 3, *"uwabc"), limit("energy", 3, *"uwabc")],
    )
    problem = Problem(team, load_case(case | tables))
    reduced = problem.reduced(tmp_path, constrained=True)
    start = problem.start()
    for orders in taylor_tests(problem.reduced(tmp_path), problem.state_constraints, start).values():
        assert orders["gradient_order"] == approx(2, abs=0.1)

    def excesses(u):
        return [excess.read(slice(0, len(excess.table))).copy() for excess in reduced.simulate(u).excesses]

    direction = np.cos(np.arange(len(start)))
    ahead, behind = (excesses(start + h * direction) for h in (1e-4, -1e-4))
    changes = TangentLinearisation(reduced, reduced.simulate(start), loose=0).changes(team.broadcast(direction))
    for index, (high, low) in enumerate(zip(ahead, behind, strict=True)):
        assert changes(index, slice(0, len(high))) == approx((high - low) / 2e-4, rel=1e-4, abs=1e-4)
