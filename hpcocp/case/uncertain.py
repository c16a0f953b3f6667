"""The joint distribution of a case's uncertain parameters.

A point has standard coordinates, which are independent: from -1 to 1 for a range, and in sigmas for a normal one.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from hpcocp.case.schema.uncertain import Uncertain
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import Formula


@dataclass(frozen=True, eq=False)
class Distribution:
    """The values at a point z are centres + widths * (root z), in the case's units.

    `root` is the symmetric square root of the correlations. Of all roots, it leaves each coordinate nearest to its own
    parameter, so that a coordinate's share of a variance is that parameter's.
    """

    names: tuple[str, ...]
    centres: Array
    widths: Array  # half of a range, or a sigma
    is_range: Array
    root: Array
    nominal: Mapping[str, float]  # the values in [parameters]
    reach: float  # the sigmas out to which the model is run

    def __len__(self) -> int:
        return len(self.names)

    def values(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, (self.centres + self.widths * (self.root @ point)).tolist(), strict=True))


def distribution_of(
    table: Mapping[str, Uncertain], parameters: Mapping[str, Formula], confidence: float
) -> Distribution | None:
    """Gives None if nothing is uncertain."""
    centres, widths = np.zeros((2, len(table)))
    correlations = np.eye(len(table))
    for row, (name, entry) in enumerate(table.items()):
        if name not in parameters or not parameters[name].is_number:
            raise InputError(f"uncertain.{name}: [parameters] has no such number.")
        if entry.range:
            centres[row], widths[row] = sum(entry.range) / 2, (entry.range[1] - entry.range[0]) / 2
        elif entry.sigma:
            centres[row] = parameters[name].value
            widths[row] = entry.sigma.value * (abs(centres[row]) if entry.sigma.is_share else 1)
        elif entry.file:
            fit = json.loads(entry.file.read_bytes())
            found = entry.column or name
            centres[row], widths[row] = (fit["controls"][found][part] for part in ("value", "sigma"))
            for column, (other, of_other) in enumerate(table.items()):
                if of_other.file == entry.file:
                    correlations[row, column] = fit["correlations"][found][of_other.column or other]
    if not table:
        return None
    spectrum, vectors = np.linalg.eigh(correlations)
    root = (vectors * np.sqrt(np.maximum(spectrum, 0))) @ vectors.T
    is_range = np.array([bool(entry.range) for entry in table.values()])
    nominal = {name: parameters[name].value for name in table}
    reach = max(3.0, NormalDist().inv_cdf(confidence) + 0.75)
    return Distribution(tuple(table), centres, widths, is_range, root, nominal, reach)
