"""Young concrete against ordinary differential equations that scipy solves, and against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from support import CONCRETE_MECHANICS, box, job

MATURITY = [
    (
        {"model": "freiesleben-hansen", "activation_energy": 33500},
        lambda y: np.exp(33500 / 8.314 * (1 / 293.15 - 1 / (273.15 + y))),
    ),
    ({"model": "saul"}, lambda y: (y + 10) / 30),
    ({"model": "roehling", "exponent": 2.5}, lambda y: ((y + 15) / 35) ** 2.5),
]
HYDRATION = [
    ({"model": "jonasson", "a": -1, "b": -1.4, "tau": 10}, lambda tau: np.exp(-(np.log1p(tau / 10) ** -1.4))),
    ({"model": "wesche", "a": -12, "b": -0.9}, lambda tau: np.exp(-12 * tau**-0.9)),
    ({"model": "exponential", "ultimate": 0.8, "tau": 14, "beta": 0.9}, lambda tau: 0.8 * np.exp(-((14 / tau) ** 0.9))),
]
RISE = 1.3e8 / 2.4e6


def block(law=0, **time):
    return {
        "mesh": box(2),
        "time": {"unit": "h", "end": 48, "steps": 96} | time,
        "equation": {"capacity": 2.4e6, "conductivity": 2.4, "initial": 20},
        "concrete": {"heat": 1.3e8, "maturity": MATURITY[law][0], "hydration": HYDRATION[law][0]},
        "output": {"probes": {"core": [0.5]}, "every": 0},
    }


def adiabatic(law, hours):
    """The degree of hydration in an insulated block."""
    rate, degree = MATURITY[law][1], HYDRATION[law][1]
    return degree(
        solve_ivp(
            lambda t, tau: rate(20 + RISE * degree(tau)), (0, hours[-1]), [1e-9], t_eval=hours, rtol=1e-11, atol=1e-12
        ).y[0]
    )


@pytest.mark.parametrize(("law", "grading"), [(0, "s"), (1, "s"), (2, "s^1.5")])
def test_adiabatic_rise_is_second_order(run, law, grading):
    """Against SciPy's solve_ivp."""
    tables = [run.simulate(block(law, steps=n, grading=grading)).table("probes") for n in (96, 192)]
    coarse, fine = (np.abs(table["core"][1:] - 20 - RISE * adiabatic(law, table["t"][1:])).max() for table in tables)
    assert fine < 0.03 and np.log2(coarse / fine) == approx(2, abs=0.15)


def test_the_laws_are_in_hours_whatever_the_unit(run):
    """A consistency check: days against hours."""
    in_days = run.simulate(block(unit="d", end=2)).summary["probes"]
    assert in_days == approx(run.simulate(block()).summary["probes"], rel=1e-12)


@pytest.mark.three_ranks
def test_heat_is_conserved_when_a_wall_warms_an_old_slab(run):
    """By the energy balance of the insulated body."""
    overrides = {
        "mesh": box(4, 3, regions={"wall": "x > 0.5"}),
        "concrete.on": "wall",
        "output": {"probes": {"old": [0.4, 0.5]}},
    }
    result = run.simulate(block(steps=12), overrides)
    points, cells = result.mesh()
    in_wall = points[cells, 0].mean(axis=1) > 0.5
    warming, hydration = result.field("state")[cells].mean() - 20, result.field("hydration")[cells[in_wall]].mean()
    assert warming == approx(RISE * hydration / 2, rel=1e-12)
    assert result.table("probes")["old"][-1] > 21 and not result.table("probes")["old.hydration"].any()


@pytest.mark.parametrize("relaxation", ["1", "0.4 + 0.6*exp(-age/12)", "1 / (1 + sqrt(age/10))"])
def test_stress_is_the_sum_of_its_relaxed_increments(run, relaxation):
    """Against the hereditary sum, worked out here from the run's temperatures."""
    mechanics = CONCRETE_MECHANICS | {"restraint": 0.5, "restrained_axes": 2, "relaxation": relaxation}
    table = run.simulate(block(), {"concrete.mechanics": mechanics}).table("probes")
    degree, ages = table["core.hydration"], 48 - (table["t"][1:] + table["t"][:-1]) / 2
    stiffness = 35e9 * (np.maximum((degree[1:] + degree[:-1]) / 2 - 0.2, 0) / 0.8) ** 0.5
    left = eval(relaxation, vars(np) | {"age": ages})
    assert table["core.stress"][-1] == approx(
        -np.sum(1e-5 * stiffness / 0.8 * 0.5 * np.diff(table["core"]) * left), rel=3e-3
    )
    assert table["core.compressive_strength"][-1] == approx(45e6 * ((degree[-1] - 0.2) / 0.8) ** 1.5)
    assert not table["core.stress_ratio"].any()


def test_a_wall_against_an_independent_solver(run):
    """The values are an independent solver's."""
    table = run.simulate(job("slab"), {"output.every": 0}).table("probes")
    assert np.interp([24, 96, 336], table["t"], table["face"]) == approx([46.219, 27.491, 17.927], abs=0.2)
    assert (table["core.stress"][-1], table["core.stress_ratio"][-1]) == approx((3.1935e6, 1.1673), rel=0.02)


def everything(law, varies):
    """Every place where a parameter can act."""
    names = ["k", "c", "h", "air", "q", "base", "t0", "heat", "gap", "flow", "inlet", "wall", "goal"]
    constants = ["energy", "slow", "stiff"]
    return {
        "parameters": dict.fromkeys(names + constants, 1),
        "mesh": box(3, 2, 2, regions={"old": "z < 0.5", "new": "z > 0.5"}),
        "time": {"unit": "h", "end": 36, "steps": 6, "grading": "s^1.2", "scheme": ["cn1", "sdirk2", "euler"][law]},
        "equation": {"capacity": "2.4e6*c", "conductivity": "2.4*k^(1 + x)", "source": "20*q^2", "initial": "20*t0"},
        "boundary": [
            {"on": "zmax", "type": "robin", "transfer": "where(t < 20, 5*h, 15)", "ambient": "10*air"},
            {"on": "zmin", "type": "dirichlet", "value": "12*base"},
        ],
        "interface": [{"between": ["old", "new"], "transfer": "40*gap"}],
        "concrete": {
            "on": "new",
            "heat": "1.3e8*heat",
            "maturity": {"model": "freiesleben-hansen", "activation_energy": "33500*energy"}
            if law == 0
            else MATURITY[law][0],
            "hydration": HYDRATION[law][0] | [{"tau": "10*slow"}, {"a": "-12*slow"}, {"beta": "0.9*slow"}][law],
            "mechanics": CONCRETE_MECHANICS
            | {"young": "35e9*stiff*energy", "restraint": 0.4, "relaxation": "0.5 + 0.5*exp(-age/9)"},
        },
        "pipe": [
            {
                "name": "p",
                "path": [[0, 0.4, 0.8], [1, 0.6, 0.7]],
                "diameter": 0.03,
                "transfer": "500*wall",
                "flow": "2e-6*flow",
                "inlet": "8*inlet",
                "capacity": 4e6,
            }
        ],
        "control": [
            {"name": n, "type": "parameter", "varies": varies if n in names else "none", "cost": 1e-9}
            for n in names + constants
        ]
        + [{"name": "cool", "type": "initial", "on": "new", "varies": "space", "cost": 1e-9}],
        "objective": [
            {"target": "30*goal", "weight": "goal"},
            {"of": "hydration", "target": 0.5},
            {"type": "terminal", "of": "maturity", "target": 40},
        ],
        "constraint": [
            [{"type": "maximum", "limit": 50}, {"type": "crack", "limit": 1}][law % 2],
            [
                {"type": "minimum", "on": "zmax", "limit": "5 + x"},
                {"type": "difference", "probes": ["a", "b"], "limit": 9},
            ][law // 2],
        ],
        "output": {"probes": {"a": [0.5, 0.5, 0.7], "b": [0.5, 0.5, 1]}},
    }


@pytest.mark.parametrize(("law", "varies"), [(0, "none"), (1, "none"), (2, "time")])
def test_gradient_of_every_parameter_law_and_constraint(run, law, varies):
    """Taylor tests."""
    from hpcocp.functional.taylor import SquaredExcesses

    with run.reduced(everything(law, varies)) as f:
        _, constraints = f._taylor_tests.args
        excesses = map(SquaredExcesses, constraints)
        f._reduced = f._reduced.with_objectives([*f._reduced.structure.objectives, *excesses])
        gradient, value = f.gradient(f.start), f.value(f.start)
        for name in f.split(f.start):
            masks = {
                other: np.random.default_rng(1).uniform(1, 2, rows.shape) * (other == name)
                for other, rows in f.split(f.start).items()
            }
            v = f._controls.pack(masks)
            slope = run.comm.allreduce(gradient @ v)
            first, second = (f.value(f.start + h * v) - value - h * slope for h in (1e-3, 5e-4))
            assert slope != 0 or name in ("stiff", "energy"), name
            assert abs(first) < 1e-11 * value or np.log2(first / second) == approx(2, abs=0.1), name


def test_the_tangent_is_the_transpose_of_the_adjoint(run):
    """A consistency check: only then is Gauss-Newton's Hessian symmetric."""
    case = everything(1, "time") | {"objective": [{"target": "30*goal^2"}, {"of": "hydration", "target": 0.5}]}
    with run.reduced(case) as f:
        v, w = np.random.default_rng(run.comm.rank).normal(size=(2, len(f.start)))
        assert run.comm.allreduce(v @ f.hessian(f.start, w)) == approx(
            run.comm.allreduce(w @ f.hessian(f.start, v)), rel=1e-9
        )


def test_the_taylor_test_covers_constraints(run):
    """A Taylor test."""
    with run.reduced(job("formwork"), {"time.steps": 24, "mesh.cells": [6]}) as f:
        assert f.taylor_test()["formwork"]["gradient_order"] == approx(2, abs=0.05)


def test_the_mix_as_the_control(run):
    """SciPy's solve_ivp takes the mix that was found to the limit of 60 degrees."""
    replaced = run.solve(job("mix"), {"output.every": 0}).summary["controls"]["replaced"]["value"]
    rise, delay = 1.5e8 * (1 - 0.7 * replaced) / 2.4e6, 12 * (1 + replaced)

    def temperature(tau):
        return 20 + rise * 0.85 * np.exp(-((delay / tau) ** 0.9))

    ode = solve_ivp(
        lambda t, tau: np.exp(40000 / 8.314 * (1 / 293.15 - 1 / (273.15 + temperature(tau)))),
        (0, 168),
        [1e-9],
        rtol=1e-9,
    )
    assert temperature(ode.y[0, -1]) == approx(60, abs=0.01)


@pytest.mark.parametrize(
    ("name", "control", "value"), [("precool", "cooling", 11.6145), ("formwork", "formwork", 2.65345)]
)
def test_cheapest_measure_by_an_independent_solver(run, name, control, value):
    """The values are an independent solver's."""
    summary = run.solve(job(name), {"time.steps": 168, "mesh.cells": [30], "output.every": 0}).summary
    assert summary["controls"][control]["value"] == approx(value, rel=0.01) and summary["sweeps"] <= 25


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"boundary.0.transfer": "where(x < formwork, 5, 15)"}, "only through a step"),
        ({"boundary.0.transfer": 5}, "has no effect"),
        ({"constraint.0.limit": "formwork"}, "cannot depend on formwork"),
        ({"time.scheme": "pg"}, "Leave the scheme out"),
        ({"concrete.hydration.a": 1}, "must be below 0"),
        ({"concrete.hydration.beta": 1}, "takes no beta"),
        ({"concrete.hydration.b": "1 + x"}, "must rise with maturity"),
        ({"constraint.0.probes": ["core", "fase"]}, "It has: core, face"),
        ({"constraint": [{"type": "crack", "limit": 1}]}, "[concrete.mechanics]"),
        ({"solver.method": "dual-newton"}, "Use newton"),
    ],
)
def test_refused(run, overrides, words):
    assert words in run.refusal(job("formwork"), overrides)


def test_a_scheme_of_two_stages_keeps_the_order(run):
    """Against SciPy's solve_ivp."""
    tables = [run.simulate(block(steps=n, scheme="sdirk2")).table("probes") for n in (96, 192)]
    coarse, fine = (np.abs(table["core"][1:] - 20 - RISE * adiabatic(0, table["t"][1:])).max() for table in tables)
    assert np.log2(coarse / fine) == approx(2, abs=0.15)
