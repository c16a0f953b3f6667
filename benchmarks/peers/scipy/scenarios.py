"""Hand-written peer for benchmarks/cases/heaters-uncertain.toml: the heaters of peer.py on sampled scenarios.

It minimises the samples' mean under the ceiling in each, by the method of multipliers around L-BFGS-B. Each matrix is
assembled once, and each scenario factored once. It is content with less than hpcocp: a violation of 1e-3 of the
ceiling, an objective that has settled to 1e-3, and no judgement on fresh samples.
"""

import time

START = time.perf_counter()
import argparse
import json
import sys

import numpy as np
import scipy.sparse as sp
from peer import box, heaters, mass, stiffness
from scipy.optimize import Bounds, minimize
from sksparse.cholmod import cho_factor

CEILING = 2.5
NOMINAL = np.array([1, 1, 0.25, 1, 2])  # the transfer, the conductivities and the capacities


class OutOfTime(Exception):
    pass


def scenarios(p, cells, count):
    basis = box([2, 1, 0.5], cells)
    layers = lambda x: 1.0 * (x[2] < 0.25), lambda x: 1.0 * (x[2] > 0.25)
    K, C = ([form(basis, layer) for layer in layers] for form in (stiffness, mass))
    loss = p.A - K[0] - 0.25 * K[1]
    for h, k0, k1, c0, c1 in NOMINAL * (1 + 0.1 * np.random.default_rng(0).standard_normal((count, 5))):
        M, A = c0 * C[0] + c1 * C[1], k0 * K[0] + k1 * K[1] + h * loss
        yield cho_factor(sp.csc_array(M + p.k / 2 * A), order="metis").solve, (M - p.k / 2 * A).tocsr()


def main(options):
    p = heaters(options.cells, options.steps)
    models = list(scenarios(p, options.cells, options.scenarios))
    n, scale, Bt = p.M.shape[0], np.sqrt(np.outer(p.wu, p.wx)), p.B.T
    multipliers = [sp.csr_array((p.steps, n)) for _ in models]
    last = {"sweeps": 0, "objective": None, "violation": None}

    def lagrangian(v, penalty):
        u = v.reshape(scale.shape) / scale
        J, extra, violation, gradient, following = p.constant + p.cost / 2 * v @ v, 0, 0, np.zeros(scale.shape), []
        for (solve, explicit), given in zip(models, multipliers):
            if options.seconds and time.perf_counter() - START > options.seconds:
                raise OutOfTime
            y = np.zeros((p.steps + 1, n))
            for m in range(p.steps):
                y[m + 1] = solve(explicit @ y[m] + p.B @ (p.wu[m] * u[m]))
            # The states lie midway between the time nodes, at which the ceiling holds.
            excess = (y[1:] + y[:-1]) / 2 - CEILING
            pull = np.maximum(given.toarray() + penalty * excess, 0)
            following.append(sp.csr_array(pull))
            extra += following[-1].power(2).sum() / (2 * penalty)
            violation = max(violation, excess.max() / CEILING)
            adjoint = np.zeros(n)
            for m in reversed(range(p.steps)):
                Qy, z, weight = p.Q @ y[m + 1], p.target(m), p.wy[m] / len(models)
                J += weight * (y[m + 1] @ Qy / 2 - y[m + 1] @ z)
                adjoint = solve(explicit @ adjoint + weight * (Qy - z) + pull[m : m + 2].sum(axis=0) / 2)
                gradient[m] += p.wu[m] * (Bt @ adjoint)
            last["sweeps"] += 2
        last.update(objective=J, violation=violation, multipliers=following)
        print(last["sweeps"], f"{J:.8g} {violation:.1e} {time.perf_counter() - START:.1f}", file=sys.stderr, flush=True)
        return J + extra, p.cost * v + (gradient / scale).ravel()

    bounds = Bounds(p.lower * scale.ravel(), p.upper * scale.ravel())
    v, penalty, before, finished = bounds.lb, 1e-3, np.inf, False
    try:
        while not finished:
            settings = {"ftol": 1e-6, "gtol": 0}
            v = minimize(lagrangian, v, (penalty,), "L-BFGS-B", jac=True, bounds=bounds, options=settings).x
            multipliers[:] = last["multipliers"]
            finished = last["violation"] <= 1e-3 and abs(last["objective"] / before - 1) <= 1e-3
            penalty, before = penalty * (4 if last["violation"] > 1e-3 else 1), last["objective"]
    except OutOfTime:
        pass
    last.pop("multipliers", None)
    print(json.dumps(last | {"finished": bool(finished), "seconds": round(time.perf_counter() - START, 2)}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--cells", type=int, nargs=3, default=[48, 24, 12])
    parser.add_argument("--steps", type=int, default=128)
    parser.add_argument("--scenarios", type=int, default=32)
    parser.add_argument("--seconds", type=float, help="give up after this long, and report how far it came")
    main(parser.parse_args())
