"""The rational Hessian, and the steps with it, against dense matrices of a cooled rod under graded Crank-Nicolson."""

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, optimize
from support import box

from hpcocp import load_case
from hpcocp.discrete.problem import Problem
from hpcocp.hessians.modal_newton import MODES
from hpcocp.hessians.rational import RationalHessian

STEPS = 48
COST = 1e-4


def rod(cells, kind, end, **bounds):
    return {
        "mesh": box(cells),
        "time": {"end": end, "steps": STEPS, "scheme": "cn1", "grading": "s^1.5"},
        "boundary": [{"on": "xmin", "type": "robin", "transfer": 3, "ambient": 0}],
        "control": [{"name": "u", "type": kind, "varies": "space", "cost": COST} | bounds],
        "objective": [{"type": "terminal", "target": 1}, {"on": "xmin", "target": 1, "weight": 0.2}],
    }


def dense(cells, kind, end):
    """Gives R and r, with the misfit |R u - r|^2 / 2; the nodes' weights; and the slowest rate."""
    differences = np.diff(np.eye(cells + 1), axis=0)
    weights = np.r_[0.5, np.ones(cells - 1), 0.5] / cells
    operator = cells * differences.T @ differences
    mass = np.diag(weights) - operator / (6 * cells**2)
    operator[0, 0] += 3
    steps = np.diff(end * np.linspace(0, 1, STEPS + 1) ** 1.5)
    level = np.eye(cells + 1) * (kind == "initial")
    at_wall = [level[0]]
    for dt in steps:
        right = (mass - dt / 2 * operator) @ level + dt * np.diag(weights) * (kind == "source")
        level = np.linalg.solve(mass + dt / 2 * operator, right)
        at_wall.append(level[0])
    in_time = np.sqrt(0.2 * (np.r_[steps, 0] + np.r_[0, steps]) / 2)
    root = np.linalg.cholesky(mass).T
    rows = np.vstack([root @ level, in_time[:, None] * at_wall])
    return rows, np.r_[root.sum(axis=1), in_time], weights, linalg.eigvalsh(operator, mass)[0]


@pytest.mark.parametrize(("kind", "tolerance"), [("initial", 0.03), ("source", 1e-4)])
def test_a_few_solves_give_the_hessian_of_all_steps(run, team, kind, tolerance):
    """The error is measured against the whole Hessian, in every direction."""
    rows, _, weights, slowest = dense(40, kind, 0.5)
    problem = Problem(team, load_case(rod(40, kind, 0.5)))
    reduced = problem.reduced(run.folder)
    nodes = np.rint(40 * problem.space.points[: problem.space.size, 0]).astype(int)
    hessian = RationalHessian(reduced)
    fit = hessian.fitted(slowest, 1 / COST, tolerance, tolerance)
    assert hessian.applies() and len(fit.lengths) < STEPS / 3
    found = np.zeros((41, 41))
    for column, unit in zip(found, np.eye(41), strict=True):
        column[nodes] = weights[nodes] * hessian.product(fit, unit[nodes])
    exact = rows.T @ rows
    errors = linalg.eigvalsh(team.sum(found) - exact, exact + COST * np.diag(weights))
    assert np.abs(errors).max() < 10 * tolerance


def test_a_bounded_initial_state_that_rings_takes_few_sweeps(run):
    """The optimum is that of SciPy's bounded least squares."""
    rows, target, weights, _ = dense(300, "initial", 0.1)
    matrix = np.vstack([rows, np.diag(np.sqrt(COST * weights))])
    best = optimize.lsq_linear(matrix, np.append(target, 0 * weights), (0, 1.5), "bvls", tol=1e-13)
    case = rod(300, "initial", 0.1, lower=0, upper=1.5)
    summary = run.solve(case | {"equation": {"lumped": False}, "solver": {"strategy": "modes"}}).summary
    assert summary["objective"] == approx(best.cost, rel=1e-5)
    assert summary["sweeps"] < 18


def test_a_source_and_an_initial_state_are_coupled_as_in_all_steps(run, team):
    """The dense rows of the two controls stand side by side. A fit's error is relative to each one's own Hessian."""
    (source, _, weights, slowest), (initial, *_) = dense(40, "source", 0.5), dense(40, "initial", 0.5)
    case = rod(40, "source", 0.5)
    case["control"].append(case["control"][0] | {"name": "start", "type": "initial"})
    problem = Problem(team, load_case(case))
    reduced = problem.reduced(run.folder)
    nodes = np.rint(40 * problem.space.points[: problem.space.size, 0]).astype(int)
    places = np.r_[nodes, 41 + nodes]
    weights = np.tile(weights, 2)
    hessian = RationalHessian(reduced)
    fit = hessian.fitted(slowest, 1 / COST, 0.05, 0.05)
    found = np.zeros((82, 82))
    for column, unit in zip(found, np.eye(82), strict=True):
        column[places] = weights[places] * hessian.product(fit, unit[places])
    rows = np.hstack([source, initial])
    own = linalg.block_diag(source.T @ source, initial.T @ initial) + COST * np.diag(weights)
    assert np.abs(linalg.eigvalsh(team.sum(found) - rows.T @ rows, own)).max() < 10 * fit.error <= 0.5
    assert MODES.memory(reduced) > hessian.memory() >= len(set(fit.lengths)) * 8 * 2 * 40  # two diagonals each


def test_a_cheap_source_beside_an_initial_state_takes_few_sweeps(run):
    """A steel plate's surfaces see many modes, and nearly all values end at a bound."""
    in_space = {"varies": "space", "lower": 0}
    case = {
        "mesh": {"box": [[0, 0], [0.2, 0.1]], "cells": [60, 30]},
        "time": {"end": 3600, "steps": 64},
        "equation": {"density": 7850, "specific_heat": 470, "conductivity": 45},
        "boundary": [{"on": "ymax", "type": "robin", "transfer": 200, "ambient": 20}],
        "control": [
            {"name": "q", "type": "source", "upper": 2e6, "cost": 1e-13} | in_space,
            {"name": "start", "type": "initial", "upper": 200, "cost": 1e-3} | in_space,
        ],
        "objective": [
            {"on": "ymax", "during": [1080, 1980], "target": "250 + 20*cos(60*x)"},
            {"on": "ymin", "at": 2880, "target": 300},
        ],
    }
    summary = run.solve(case | {"solver": {"strategy": "modes"}}).summary
    assert summary["status"] == "converged"
    assert summary["sweeps"] <= 16
