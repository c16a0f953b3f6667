"""The script of peer.py for a case of benchmarks/family.py: ./run --in benchmarks/peers/scipy python family.py CASE

It reads those keys of the case that the family uses. Each distinct step is factored once, and the factor is kept.
"""

from suite import minimise, one, side  # isort: skip  (it starts the clock)

import argparse
import functools
import json
import resource
import tomllib
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import skfem
from peer import box, load, mass, stiffness
from sksparse.cholmod import CholeskyFactor

# Each scheme as a Butcher tableau (a, b) with one number on its diagonal. Crank-Nicolson is the midpoint rule.
TWO = 1 - 0.5**0.5
FOUR = np.array(
    [
        [0.144, 0.0, 0.0, 0.0],
        [0.27787258109996416, 0.144, 0.0, 0.0],
        [0.3013068654722496, 0.23648410482965534, 0.144, 0.0],
        [0.2853333333333333, 0.2853333333333333, 0.2853333333333333, 0.144],
    ]
)
MIDPOINT = np.array([[0.5]]), np.ones(1)
TABLEAUX = dict.fromkeys(["cn1", "cn2", "g1"], MIDPOINT) | {
    "euler": (np.ones((1, 1)), np.ones(1)),
    "sdirk2": (np.array([[TWO, 0], [1 - TWO, TWO]]), np.array([1 - TWO, TWO])),
    "sdirk42": (FOUR, FOUR[-1]),
    "damped": (np.tri(4) / 4, np.full(4, 0.25)),
}
# The integral of e^2 over a step of length 1 is this form in the two ends of e. The default is the trapezoid rule.
RULES = {"cn2": (1 / 4, 1 / 4, 1 / 4), "g1": (1 / 3, 1 / 6, 1 / 3), "euler": (0, 0, 1)}


def value(formula, **names):
    return eval(str(formula).replace("^", "**"), {"sin": np.sin, "cos": np.cos, "exp": np.exp, "pi": np.pi}, names)


def field(formula):
    return lambda x: value(formula, **dict(zip("xyz", x))) + 0 * x[0]


def time_rule(scheme, k):
    old, both, new = RULES.get(scheme, (1 / 2, 0, 1 / 2))
    return sp.diags([both * k, np.r_[old * k, 0] + np.r_[0, new * k], both * k], [-1, 0, 1]).tocsr()


class Problem:
    def __init__(self, case, safeguards):
        self.case, self.damped, self.time = case, safeguards.get("damped", []), case.get("time")
        self.on, self.factor = functools.cache(self.on), functools.cache(self.factor)
        self.lengths = case["mesh"]["box"][1]
        self.basis = basis = box(self.lengths, case["mesh"]["cells"])
        lump = lambda matrix, key: sp.diags(matrix @ np.ones(basis.N)) if safeguards.get(key) else matrix
        layers = case["equation"]["conductivity"].items()
        self.A = sum(conductivity * stiffness(self.on(name)) for name, conductivity in layers)
        self.A += sum(own["transfer"] * lump(mass(self.on(own["on"])), "lumped_losses") for own in case["boundary"])
        self.order = "metis" if len(self.lengths) == 3 else "amd"
        self.k, self.analysed = np.ones(1), None
        if self.time:
            self.M = lump(mass(basis), "lumped").tocsr()
            self.t = self.time["end"] * value(
                self.time.get("grading", "s"), s=np.linspace(0, 1, self.time["steps"] + 1)
            )
            self.k, self.scheme = np.diff(self.t), self.time.get("scheme", "sdirk42")
        self.objectives = [self.objective(own) for own in case["objective"]]
        self.controls()

    def on(self, name):
        if name == "domain":
            return self.basis
        if name in (regions := self.case["mesh"]["regions"]):
            return self.basis.with_elements(self.basis.mesh.elements_satisfying(lambda x: field(regions[name])(x) > 0))
        axis = "xyz".index(name[0])
        return side(self.basis, lambda x: np.isclose(x[axis], self.lengths[axis] * name.endswith("max")))

    def controls(self):
        """All controls of a case are of one kind. They are the columns of B, and of `lift` for Dirichlet values."""
        tables, columns, weights = self.case["control"], [], []
        self.type, self.varies = tables[0]["type"], tables[0]["varies"]
        transfers = {own.get("ambient"): own for own in self.case["boundary"]}
        for own in tables:
            wall = transfers.get(own["name"], {"on": own.get("on", "domain"), "transfer": 1})
            lumps = wall["transfer"] * load(self.on(wall["on"]), one)
            nodes = np.flatnonzero(lumps > 1e-9 * lumps.max())
            columns.append(lumps[:, None] if self.varies == "time" else sp.diags(lumps).tocsc()[:, nodes])
            weights.append(np.ones(1) if self.varies == "time" else lumps[nodes])
        self.B = np.hstack(columns) if self.varies == "time" else sp.hstack(columns).tocsr()
        self.Bt = self.B.T if self.varies == "time" else self.B.T.tocsr()
        self.free = np.ones(self.basis.N)
        if self.type == "dirichlet":
            self.lift = 1.0 * (self.B / self.B.max() > 1e-9)
            self.free -= self.lift.sum(axis=1)
        spread = lambda key, default: np.repeat([own.get(key, default) for own in tables], list(map(len, weights)))
        in_time = self.k if "time" in self.varies else np.ones(1)
        if self.type == "dirichlet":  # its values are those at the ends of the steps
            in_time = (self.k + np.r_[self.k[1:], 0]) / 2
        self.cost = np.outer(in_time, spread("cost", 0) * np.concatenate(weights))
        self.lower, self.upper = spread("lower", -np.inf), spread("upper", np.inf)

    def objective(self, table):
        """Gives J = y' (T x Q) y / 2 - sum over m of y[m]' (courses[m] loads) + constant, on the nodes of its set."""
        basis, named, weight = self.on(table.get("on", "domain")), self.case["parameters"], table.get("weight", 1)
        terms = [[named[name] for name in term.split(" * ")] for term in table["target"].split(" + ")]
        shapes = [field(term[-1]) for term in terms]
        Q = weight * mass(basis)
        if len(self.lengths) == 3:  # the target takes a rule of degree 4, as it has in 2D
            where = {"facets": basis.find} if isinstance(basis, skfem.FacetBasis) else {"elements": basis.tind}
            basis = type(basis)(basis.mesh, basis.elem, intorder=4, **where)
        values = np.array([shape(basis.global_coordinates().value) for shape in shapes])
        loads = weight * np.array([load(basis, lambda _, own=own: own) for own in values])
        gram = weight * np.tensordot(values * basis.dx, values, ((1, 2), (1, 2)))
        nodes = np.flatnonzero(Q.diagonal() > 1e-9 * Q.max()) if "on" in table else slice(None)
        if not self.time:
            T, courses = sp.eye(1).tocsr(), np.ones((1, len(terms)))
        else:
            last = sp.diags(1.0 * (self.t == self.t[-1])).tocsr()
            T = last if table.get("type") == "terminal" else time_rule(self.scheme, self.k)
            courses = np.array([value(term[0], t=self.t) + 0 * self.t for term in terms]).T
        T.eliminate_zeros()
        rows = [(row.indices, row.data) for row in T]
        return nodes, rows, Q[nodes][:, nodes], T @ courses, loads[:, nodes], (courses @ gram * (T @ courses)).sum() / 2

    def misfit(self, m, levels, pull):
        """Gives level m's part of the objectives, and adds its derivative to `pull`."""
        J = 0
        for nodes, rows, Q, courses, loads, _ in self.objectives:
            if len(rows[m][0]):
                Qy, z = Q @ sum(w * levels[j][nodes] for j, w in zip(*rows[m])), courses[m] @ loads
                J += levels[m][nodes] @ (Qy / 2 - z)
                pull[nodes] += Qy - z
        return J

    def factor(self, w):
        """Gives the solver of M + w A on the free nodes, and what Dirichlet values add to those rows."""
        matrix = self.M + w * self.A
        if self.type != "dirichlet":
            return self.factored(matrix), None
        free = sp.diags(self.free)
        solve = self.factored(free @ matrix @ free + sp.diags(1 - self.free))
        return (lambda b: solve(self.free * b)), matrix @ self.lift

    def factored(self, matrix):
        """All steps have one pattern, which is ordered and analysed once."""
        matrix = sp.csc_array(matrix)
        self.analysed = self.analysed or CholeskyFactor(matrix, order=self.order)
        factor = self.analysed.copy()
        factor.factorize(matrix)
        return factor.solve

    def step(self, m):
        a, b = TABLEAUX["damped" if m in self.damped else self.scheme]
        w = a[0, 0] * self.k[m]
        return a, b, w, *self.factor(float(f"{w:.11g}"))

    def forward(self, m, y, u, before):
        """Stage i solves M (X - z) + w A X = w B u, where z is y plus the earlier stages' slopes."""
        a, b, w, solve, coupling = self.step(m)
        heat, slopes = w * (self.B @ u) if self.type not in ("dirichlet", "initial") else 0, []
        for row in a:
            z = sum((share * slope for share, slope in zip(row, slopes)), y)
            if coupling is None:
                X = solve(self.M @ z + heat)
            else:
                wall = before + row.sum() * (u - before)
                X = solve(self.M @ z - coupling @ wall) + self.lift @ wall
            slopes.append((X - z) / a[0, 0])
        return sum((share * slope for share, slope in zip(b, slopes)), y)

    def backward(self, m, by_y, by_u, by_before):
        """The transpose of `forward`. It adds to the derivatives by the controls, and gives that by y."""
        a, b, w, solve, coupling = self.step(m)
        by_z, total = {}, 0
        for i in reversed(range(len(b))):
            by_X = sum((a[j, i] * own for j, own in by_z.items()), b[i] * by_y) / a[0, 0]
            p = solve(by_X)
            by_z[i], total = self.M @ p - by_X, total + p
            if coupling is not None:
                by_wall = by_X @ self.lift - p @ coupling
                by_u += a[i].sum() * by_wall
                by_before += (1 - a[i].sum()) * by_wall
        if self.type not in ("dirichlet", "initial"):
            by_u += w * (self.Bt @ total)
        return sum(by_z.values(), by_y)

    def transient(self, u):
        steps = len(self.k)
        levels = [u[0] if self.type == "initial" else np.zeros(self.basis.N)]
        for m in range(steps):
            levels.append(self.forward(m, levels[m], u[m % len(u)], u[(m - 1) % len(u)] if m else 0))
        J, by_y, gradient = sum(own[-1] for own in self.objectives), np.zeros(self.basis.N), np.zeros_like(u)
        for m in reversed(range(steps)):
            J += self.misfit(m + 1, levels, by_y)
            by_y = self.backward(m, by_y, gradient[m % len(u)], gradient[(m - 1) % len(u)] if m else 0)
        J += self.misfit(0, levels, by_y)
        return J, by_y[None] if self.type == "initial" else gradient

    def for_minimise(self):
        if self.time:
            return self.transient, self.cost, self.lower, self.upper
        solve = self.factored(self.A)

        def stationary(u):
            pull = np.zeros(self.basis.N)
            J = self.misfit(0, [solve(self.B @ u[0])], pull) + sum(own[-1] for own in self.objectives)
            return J, (self.Bt @ solve(pull))[None]

        return stationary, self.cost, self.lower, self.upper


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("case", type=Path)
    parser.add_argument("--seconds", type=float, default=np.inf, help="give up after this long")
    parser.add_argument("--safeguards", type=json.loads, default={}, help="lumping and damped steps, as in best.toml")
    given = parser.parse_args()
    problem = Problem(tomllib.loads(given.case.read_text()), given.safeguards)
    found = minimise(problem.for_minimise, given.seconds)
    print(json.dumps(found | {"peak_memory_mb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)}))
