"""Data that change within a step. The body is a lump, so each value has a closed form or comes from SciPy."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import quad, solve_ivp
from scipy.special import erfc
from support import box

SIGMA, KELVIN = 5.670374419e-8, 273.15
HALF_THE_TIME = "(sin(2*pi*t/0.8) > 0)"
SCHEMES = [{}, {"scheme": "cn1"}, {"scheme": "euler"}, {"scheme": "sdirk2"}]


def lump(steps=10, end=100, time=None, equation=None, **more):
    """It stores 1e4 J/K for each square metre of a face."""
    return {
        "mesh": {"box": [[0], [0.01]], "cells": [4]},
        "time": {"end": end, "steps": steps} | (time or {}),
        "equation": {"capacity": 1e6, "conductivity": 1e5, "initial": 20} | (equation or {}),
        "output": {"probes": {"p": [0.005]}},
    } | more


def at_end(run, case, overrides=None):
    summary = run.simulate(case, overrides).summary
    assert abs(summary["energy"]["error"]) < 1e-6 * abs(summary["energy"]["stored"]) + 1e-3
    return summary["probes"]["p"]


def number(name, **more):
    return {"name": name, "type": "parameter", "varies": "none", "cost": 1e-9} | more


def orders(run, case):
    with run.reduced(case) as objective:
        return [test["gradient_order"] for test in objective.taylor_test().values()]


PULSES = {
    "series": 3,
    "11 < t < 14": 3,
    "abs(t - 15) < 0.001": 0.002,
    "exp(-((t - 13)/0.01)^2)": 0.01 * np.sqrt(np.pi),
    "exp(-(t - 13)*(t - 13)*1e6)": 0.001 * np.sqrt(np.pi),
    "1/cosh((t - 47)/0.002)": 0.002 * np.pi,
    "max(1 - abs(t - 25), 0)": 1,
    "where(11 < t < 14, 2 * x, 0)": 3,
    "where((x < 0.5) * (11 < t < 14), 2, 0)": 3,
    "min(x < 0.5, 11 < t < 14)": 1.5,
    "exp(-((t - 13)/0.05)^2 - x)": 0.05 * np.sqrt(np.pi) * (1 - np.exp(-1)),
    "series * (1 + cos(2*pi*(x - t)))": 3,
    f"({HALF_THE_TIME} * (1 + x) - x)^2": 50 + 50 / 3,
    "1e6 * (0 < t - 50 < 1e-6) + 0.02 * (sin(2*pi*t) > 0)": 2,
}


@pytest.mark.parametrize("time", [*SCHEMES[:3], {"scheme": "pg"}])
def test_a_pulse_keeps_its_energy(run, time):
    """Closed form: the integral of the source."""
    case = {
        "parameters": {"series": {"points": [[0, 0], [11, 1], [14, 0]], "interpolation": "hold"}},
        "mesh": box(4),
        "time": {"end": 100, "steps": 10} | time,
        "output": {"every": 0},
    }
    for source, seconds in list(PULSES.items())[: None if not time else -2]:
        energy = run.simulate(case, {"equation.source": source}).summary["energy"]
        assert energy["stored"] == approx(seconds, rel=2e-4), source


@pytest.mark.parametrize("time", SCHEMES)
def test_a_cycling_wall_radiates_by_its_mean_fourth_power(run, time):
    wall = {"on": "xmax", "type": "radiation", "emissivity": 0.8, "ambient": f"where({HALF_THE_TIME}, 1000, 20)"}
    settled = (((1000 + KELVIN) ** 4 + (20 + KELVIN) ** 4) / 2) ** 0.25 - KELVIN
    assert at_end(run, lump(20, 400, time, boundary=[wall])) == approx(settled, abs=2)  # the ripple is 1.2


@pytest.mark.parametrize("extra", ["0", "1e-9 * T"])
def test_an_ambient_is_weighted_by_its_transfer(run, extra):
    """Closed form: the lump relaxes to (1000 * 20 + 100 * 800) / 1100 with the mean transfer."""
    data = {"transfer": f"where({HALF_THE_TIME}, 1000 + {extra}, 100)", "ambient": f"where({HALF_THE_TIME}, 20, 800)"}
    settled = 1e5 / 1100
    expected = settled + (20 - settled) * np.exp(-550 * 40 / 1e4)
    assert at_end(run, lump(10, 40, boundary=[{"on": "xmax", "type": "robin"} | data])) == approx(expected, abs=0.02)


def test_a_flash_that_radiates_against_scipy(run):
    def wall(t):
        return 20 + 2500 * np.exp(-(((t - 33) / 0.5) ** 2))

    def rate(t, temperature):
        return 0.8 * SIGMA * ((wall(t) + KELVIN) ** 4 - (temperature + KELVIN) ** 4) / 1e4

    expected = solve_ivp(rate, (0, 100), [20], max_step=0.1, rtol=1e-8).y[0]
    flash = {"on": "xmax", "type": "radiation", "emissivity": 0.8, "ambient": "20 + 2500*exp(-((t - 33)/0.5)^2)"}
    summary = run.simulate(lump(boundary=[flash])).summary
    assert summary["probes"]["p"] == approx(expected[-1], abs=0.3)
    assert summary["state"]["max"] == approx(expected.max(), abs=1)


def test_a_variable_feels_the_mean_of_its_rate(run):
    """Closed form: 1 - exp(-integral of the rate constant)."""
    cure = {"name": "cure", "rate": f"0.02 * (1 - cure) * {HALF_THE_TIME}^2"}
    table = run.simulate(lump(variable=[cure])).table("probes")
    assert table["p.cure"][-1] == approx(1 - np.exp(-1), abs=1e-3)


def test_a_smooth_ambient_does_not_lag_beside_a_rough_source(run):
    """A face with a huge transfer is at its ambient's temperature."""
    face = {"on": "xmax", "type": "robin", "transfer": 1e9, "ambient": "20 + t"}
    assert at_end(run, lump(equation={"source": HALF_THE_TIME}, boundary=[face])) == approx(120, abs=0.01)


def test_a_beam_that_travels_leaves_an_even_streak(run):
    """Closed form: where nothing is conducted, each place gets q w sqrt(pi) / v."""
    case = {
        "mesh": {"box": [[0], [1]], "cells": [100]},
        "time": {"end": 0.6, "steps": 1},
        "equation": {"conductivity": 1e-9, "source": "exp(-((x - t)/0.05)^2) * (1 + (sin(400*pi*t) > 0))"},
        "output": {"probes": {f"p{i}": [0.25 + 0.01 * i] for i in range(8)}},
    }
    probes = run.simulate(case).summary["probes"]
    assert list(probes.values()) == approx([1.5 * 0.05 * np.sqrt(np.pi)] * 8, rel=5e-3)


def half_space(boundary, **time):
    return {
        "mesh": {"box": [[0], [0.1]], "cells": [200]},
        "time": {"end": 100, "steps": 10} | time,
        "equation": {"capacity": 4e6, "conductivity": 20, "initial": 20},
        "boundary": [{"on": "xmin"} | boundary],
        "output": {"probes": {"p": [0.01]}},
    }


@pytest.mark.parametrize("time", [{}, {"steps": "auto"}, {"scheme": "sdirk42"}])
@pytest.mark.parametrize("value", ["where(42 < t < 47, 250, 20)", "20 + 230*(t >= 42) - 230*(t >= 47)"])
def test_a_dirichlet_pulse_within_a_step(run, value, time):
    """Closed form: the difference of two error functions."""
    summary = run.simulate(half_space({"type": "dirichlet", "value": value}, **time)).summary
    rise = 230 * (erfc(0.01 / (2 * np.sqrt(5e-6 * 58))) - erfc(0.01 / (2 * np.sqrt(5e-6 * 53))))
    assert summary["state"]["max"] == approx(250, abs=1) and summary["probes"]["p"] - 20 == approx(rise, rel=0.03)


def test_a_smooth_dirichlet_pulse(run):
    """Duhamel's integral."""

    def response(t):
        return np.exp(-((t - 44) ** 2) - 1e-4 / (2e-5 * (100 - t))) * 0.01 / np.sqrt(2e-5 * np.pi * (100 - t) ** 3)

    summary = run.simulate(half_space({"type": "dirichlet", "value": "20 + 230*exp(-(t - 44)^2)"})).summary
    assert summary["state"]["max"] == approx(250, abs=0.1)
    assert summary["probes"]["p"] - 20 == approx(230 * quad(response, 38, 50)[0], rel=0.02)


def test_the_peak_after_a_pulse_is_seen(run):
    """Closed form: a constant flux on a half space gives 2 q sqrt(t / (pi k c))."""
    summary = run.simulate(half_space({"type": "neumann", "value": "1e6 * (42 < t < 45)"})).summary
    assert summary["steps"] == 12 and summary["state"]["max"] - 20 == approx(2e6 * np.sqrt(3 / np.pi / 8e7), rel=0.01)


def test_equal_formulas_get_equal_steps(run):
    tent = {"parameters": {"tent": {"points": [[0, 0], [42, 0], [43, 1], [44, 0], [100, 0]]}}}
    ways = ["tent", "max(1 - abs(t - 43), 0)", "clip(t - 42, 0, 1) - clip(t - 43, 0, 1)"]
    cases = [half_space({"type": "neumann", "value": f"1e6 * ({way})"}) | tent for way in ways]
    first, *others = (run.simulate(case).table("probes")["p"] for case in cases)
    assert others == [approx(first, rel=1e-6)] * 2


def test_a_name_changes_no_number(run):
    """A consistency check."""
    face = {"on": "xmax", "type": "robin", "transfer": "100 + 900 * (23 < t < 57)", "ambient": "t"}
    ends = [at_end(run, lump(time={"scheme": "pg"}, boundary=[face | {"name": n}])) for n in ("left", "inlet", "value")]
    assert ends == [ends[0]] * 3


def test_starts_are_data_of_a_simulation(run):
    """Closed form: the integral of 20 I^2, and that of the start."""
    current = {"name": "I", "type": "parameter", "varies": "time", "start": f"100 * {HALF_THE_TIME}"}
    assert at_end(run, lump(equation={"source": "20 * I^2"}, parameters={"I": 0}, control=[current])) == approx(30)
    heater = {"name": "u", "type": "source", "varies": "space-time", "cost": 1, "start": "2e8 * x * (11 < t < 14)"}
    assert at_end(run, lump(time={"scheme": "cn1"}, control=[heater])) == approx(23, abs=1e-3)


def test_a_dirichlet_start_acts_as_the_boundary_value_does(run):
    """A consistency check, against the case that `test_a_dirichlet_pulse_within_a_step` holds to its closed form."""
    value = "where(42 < t < 47, 250, 60)"
    as_datum = half_space({"type": "dirichlet", "value": value})
    wall = {"name": "wall", "type": "dirichlet", "on": "xmin", "varies": "time", "start": value}
    datum, start = (
        run.simulate(case).table("probes")["p"] for case in (as_datum, as_datum | {"boundary": [], "control": [wall]})
    )
    assert start == approx(datum, abs=0.2)


def test_a_start_is_clipped_before_its_mean_and_a_fine_log_is_no_schedule(run):
    """Closed form: a triangle of 2 s, cut off at half its height."""
    log = {"points": [[t, 2e6 * (t == 42)] for t in range(101)]}
    heater = {"name": "u", "type": "source", "varies": "time", "cost": 1, "upper": 1e6, "start": log}
    assert at_end(run, lump(time={"scheme": "cn1"}, control=[heater])) == approx(21.5, abs=1e-3)


def test_what_arrives_counts_in_the_extremes_and_the_limits(run):
    case = lump(steps=4, stage=[{"on": "cap", "at": 50}], constraint=[{"type": "maximum", "limit": 500}])
    overrides = {"mesh.regions": {"cap": "x > 0.005"}, "equation.initial": {"domain": 20, "cap": 700}}
    summary = run.simulate(case, overrides).summary
    assert summary["state"]["max"] == approx(700) and not summary["constraints"][0]["satisfied"]


def test_knots_within_a_step(run):
    """Closed form: the integral of 20 I^2, for a current that is held and for one that is ramped."""
    current = {"name": "I", "type": "parameter", "varies": "time", "knots": [0, 43, 45, 47, 100]}
    case = lump(equation={"source": "20 * I^2"}, parameters={"I": 0})
    held = current | {"interpolation": "hold", "start": "1000 * (43 < t < 45)"}
    assert at_end(run, case | {"control": [held]}) == approx(60)
    ramped = current | {"start": "1000 * max(1 - abs(t - 45)/2, 0)"}
    assert at_end(run, case | {"control": [ramped]}) - 20 == approx(80 / 3, rel=0.02)


def test_a_normalised_shape_gives_its_power_while_it_is_there(run):
    heater = {"name": "u", "type": "source", "varies": "none", "cost": 1, "normalize": True, "start": 1e3}
    assert at_end(run, lump(control=[heater | {"shape": f"x * {HALF_THE_TIME}"}])) == approx(25, abs=1e-3)


@pytest.mark.parametrize(
    ("source", "rise"),
    [
        ("a < t < b", 4),
        ("abs(t - a) < 0.5", 1),
        ("exp(-((t - a)/0.3)^2)", 0.3 * np.sqrt(np.pi)),
        ("where(t < a, 0, where(t < b, 2, 0))", 8),
    ],
)
def test_a_pulse_that_controls_move(run, source, rise):
    """Closed form: the integral of the source."""
    case = lump(equation={"source": f"1e6 * ({source}) + 0 * t + 1e-9 * b"}, parameters={"a": 42.2, "b": 46.2})
    case |= {"control": [number("a"), number("b")], "objective": [{"target": 20}]}
    assert at_end(run, case) - 20 == approx(rise, rel=2e-3)
    with run.reduced(case, {"objective": [{"type": "integral", "on": "p", "at": "end"}]}) as objective:
        assert objective.value(objective.start) - 20 == approx(rise, rel=2e-3)


def test_a_wall_that_a_control_switches_off(run):
    """Closed form: a cold lump takes up what the wall sends."""
    wall = {"on": "xmax", "type": "radiation", "emissivity": 1e-3, "ambient": "where(t < a, 2000, 20)"}
    case = lump(parameters={"a": 43}, boundary=[wall], control=[number("a")], objective=[{"target": 25}])
    assert at_end(run, case) - 20 == approx(43e-7 * SIGMA * (2273.15**4 - 293.15**4), rel=1e-3)
    assert orders(run, case) == approx([2], abs=0.3)


def test_pulses_under_a_free_end_time(run):
    """Closed form: the same, for a wall that is hot half of the time; and the integral of the source."""
    wall = {"on": "xmax", "type": "radiation", "emissivity": 1e-3, "ambient": f"where({HALF_THE_TIME}, 2000, 20)"}
    case = lump(end="tf", equation={"source": "1e6 * exp(-((t - 13)/0.1)^2)"}, parameters={"tf": 100}, boundary=[wall])
    case |= {"control": [number("tf", lower=10, upper=500, start=240)], "objective": [{"target": 25}]}
    expected = 120e-7 * SIGMA * (2273.15**4 - 293.15**4) + 0.1 * np.sqrt(np.pi)
    assert at_end(run, case) - 20 == approx(expected, rel=1e-3)
    held = [{"on": "xmin", "type": "dirichlet", "value": "42 < t < 47"}]
    assert "boundary.0.value: has a pulse" in run.refusal(case, {"boundary": held}, "simulate")


def test_derivatives_through_rough_steps(run):
    """A consistency check."""
    boundary = [
        {"on": "xmax", "type": "radiation", "emissivity": "e", "ambient": f"a * {HALF_THE_TIME} + t"},
        {"on": "xmin", "type": "dirichlet", "value": "where(t < 33, 20, a)"},
    ]
    equation = {"conductivity": 1, "source": f"1e4 * sin(a * x + {HALF_THE_TIME})"}
    case = lump(equation=equation, parameters={"a": 500, "e": 0.5}, boundary=boundary)
    case |= {"control": [number("a"), number("e")], "objective": [{"target": 300}]}
    assert orders(run, case) == approx([2, 2], abs=0.2)


def test_what_is_too_fast_is_refused_by_name(run):
    held = [{"on": "xmin", "type": "dirichlet", "value": "sin(2000 * t) > 0"}]
    assert "boundary.0.value: changes too fast" in run.refusal(lump(boundary=held), command="simulate")


def test_round_off_is_no_signal(run):
    summary = run.simulate(lump(equation={"source": "1e6 * (sin(t)^2 + cos(t)^2 - 1) + 1"})).summary
    assert summary["steps"] == 10 and summary["energy"]["stored"] == approx(1, rel=1e-4)


def heated(**more):
    """T = 20 + t."""
    return lump(equation={"source": 1e6}, **more)


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        ({"type": "integral", "weight": "33 < t < 33.5"}, 0.5 * 53.25),
        ({"type": "integral", "weight": "t > 50"}, 50 * 95),
        ({"type": "integral", "of": "T * (sin(2*pi*t/4) > 0)"}, 50 * 69),
        ({"target": "20 + t + 10 * (42 <= t < 45)"}, 150),
        ({"target": "20 + t", "of": "T + 10 * (42 <= t < 45)", "during": [40, 44]}, 100),
    ],
)
def test_a_goal_sees_its_pulses(run, objective, value):
    """Closed form: the integral."""
    assert run.simulate(heated(objective=[objective | {"on": "p"}])).summary["objective"] == approx(value, rel=1e-5)


def test_a_limit_holds_up_to_its_jump(run):
    (limit,) = run.simulate(heated(constraint=[{"type": "maximum", "limit": "where(t < 47, 65, 200)"}])).summary[
        "constraints"
    ]
    assert not limit["satisfied"] and limit["value"] == approx(67)


def test_a_bound_and_a_price_with_a_short_window(run):
    """Closed form: the heater is worth running only within the window, where it gives 4 s times 1e5 W."""
    heater = {"name": "u", "type": "flux", "on": "xmax", "varies": "time", "lower": 0, "upper": "1e5 * (33 < t < 37)"}
    case = lump(control=[heater], objective=[{"type": "terminal", "target": 500, "on": "p"}])
    assert run.solve(case).summary["probes"]["p"] == approx(60, abs=0.01)
    assert "control.u.upper: jumps or peaks between two knots" in run.refusal(case, {"control.u.segments": 4})
    cheap = {"control.u.upper": 1e5, "control.u.price": "where(33 < t < 37, 1e-4, 1)"}
    assert run.solve(case, cheap).summary["probes"]["p"] == approx(60, abs=0.01)


def test_a_shape_and_a_start_that_are_never_on_together(run):
    shape, start = "sin(2*pi*t/4) > 0", "1e6 * (sin(2*pi*t/4) < 0)"
    heater = {"name": "u", "type": "source", "varies": "time", "shape": shape, "start": start}
    assert at_end(run, lump(control=[heater])) == approx(20)


def test_a_capacity_that_switches(run):
    """Closed form: the integral of source / capacity."""
    equation = {"source": 1e6, "capacity": "where(sin(2*pi*t/2) > 0, 1e6, 4e6)"}
    assert run.simulate(lump(equation=equation)).summary["probes"]["p"] == approx(20 + 50 + 12.5)


def test_a_thermostat_does_not_overshoot_in_a_long_step(run):
    """A plant of first order cannot pass its set-point."""
    heater = {"name": "u", "type": "flux", "on": "xmax", "varies": "time", "lower": 0, "upper": 5e5}
    loop = {"drives": "u", "probe": "p", "setpoint": 100, "gain": 1e6}
    assert run.simulate(lump(control=[heater], controller=[loop])).summary["peaks"]["p"]["max"] == approx(100, abs=1.5)


def test_a_loop_follows_a_set_point_that_cycles(run):
    """Closed form: in each half of a cycle the lump relaxes towards the set-point."""
    expected = 20.0
    for setpoint in [120, 20] * 25:
        expected = setpoint + (expected - setpoint) * np.exp(-2 * 500 / 1e4)
    heater = {"name": "u", "type": "flux", "on": "xmax", "varies": "time"}
    loop = {"drives": "u", "probe": "p", "setpoint": "where(sin(2*pi*t/4) > 0, 120, 20)", "gain": 500}
    assert at_end(run, lump(control=[heater], controller=[loop])) == approx(expected, abs=0.02)


def test_a_knot_that_moves_under_a_square(run):
    """Closed form: the integral of 20 I^2. An optimum that hides a short segment within a step is refused."""
    current = {"name": "I", "type": "parameter", "varies": "time", "knots": [0, "a", 100], "interpolation": "hold"}
    current |= {"lower": 0, "upper": 3000, "last": 0, "start": 1000}
    case = lump(equation={"source": "20 * I^2"}, parameters={"I": 0, "a": 3})
    case |= {"control": [current, number("a", lower=1, upper=5)], "objective": [{"type": "terminal", "target": 80}]}
    assert at_end(run, case) == approx(80)
    assert "control.I: changes too much within the step" in run.refusal(case)


def test_an_optimiser_sees_a_dirichlet_event_without_a_lag(run):
    """Closed form: the difference of two error functions."""
    case = half_space({"type": "dirichlet", "value": "where(t < a, 250, 20)"}) | {"parameters": {"a": 50}}
    case |= {"control": [number("a", cost=0)], "objective": [{"type": "integral", "on": "p", "at": "end"}]}
    rise = 230 * (erfc(0.01 / (2 * np.sqrt(5e-6 * 100))) - erfc(0.01 / (2 * np.sqrt(5e-6 * 50))))
    with run.reduced(case) as objective:
        assert objective.value(objective.start) - 20 == approx(rise, rel=0.01)


def test_hot_concrete_on_long_steps_against_scipy(run):
    def hydration(maturity):
        return np.exp(-((14 / np.maximum(maturity, 1e-9)) ** 0.8))

    def rate(t, maturity):
        return np.exp(40000 / 8.314 * (1 / 293.15 - 1 / (54 + 56 * hydration(maturity) + KELVIN)))

    mix = {"heat": 56e6, "maturity": {"model": "freiesleben-hansen", "activation_energy": 40000}}
    mix["hydration"] = {"model": "exponential", "ultimate": 1, "tau": 14, "beta": 0.8}
    table = run.simulate(lump(4, 32, {"unit": "h"}, {"initial": 54}, concrete=mix)).table("probes")
    maturity = solve_ivp(rate, (0, 32), [0], t_eval=[8, 16], rtol=1e-8).y[0]
    assert np.interp([8, 16], table["t"], table["p"]) == approx(54 + 56 * hydration(maturity), abs=1.5)
