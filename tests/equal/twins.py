"""Two cases that mean the same, and the differences between their results."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from features import combined

from hpcocp import Result

Case = dict[str, Any]
TOLERANCE = 1e-5  # of a column's size, which leaves room for the iterative solvers
# Below these sizes a column is round-off or a solver's tolerance. The first word that fits counts.
FLOORS = {"ratio": 0.1, "stress": 1e6, "von_mises": 1e6, "principal": 1e6, "displacement": 1e-5, "": 0.1}


@dataclass
class Twins:
    first: Case
    second: Case
    column: Callable[[str], str | None] = str  # from a heading of the first to the second's, if it has one
    warmer: float = 0.0  # the second's temperatures are higher by this
    same_goals: bool = True  # the objective and the constraints have the same values
    tolerance: float = TOLERANCE


def sprayed(names: list[str]) -> Case:
    """Combines features, and adds a spray whose data jump within a step."""
    case = combined(names)
    transfer, ambient = "where(520 < t < 710, 400, 5)", "where(t < 660, 12, 35)"
    case["boundary"].insert(
        1, {"name": "spray", "on": "xmax", "type": "robin", "transfer": transfer, "ambient": ambient}
    )
    return case


def entries(case: Case, table: str) -> list[dict[str, Any]]:
    """Returns a table's entries, whether it is written as one or as a list."""
    content = case.get(table, [])
    return [content] if isinstance(content, dict) else content


def slots(case: Case, keys: dict[str, tuple[str, ...]]) -> Iterator[tuple[dict[str, Any], str]]:
    """Yields each place where the case has one of these tables' keys. A table by region has one for each region."""
    for table, names in keys.items():
        for entry in entries(case, table):
            for key in (name for name in names if entry.get(name, "auto") != "auto"):
                if isinstance(entry[key], dict):
                    yield from ((entry[key], region) for region in entry[key] if region != "follows")
                else:
                    yield entry, key


def replaced(content: Any, words: dict[str, str], keys: bool = False) -> Any:
    """Replaces whole words in all texts, and in the tables' keys if asked to."""
    if isinstance(content, dict):
        return {words.get(key, key) if keys else key: replaced(inner, words, keys) for key, inner in content.items()}
    if isinstance(content, list):
        return [replaced(inner, words, keys) for inner in content]
    if isinstance(content, str):
        return re.sub(r"\b[A-Za-z_]\w*", lambda word: words.get(word[0], word[0]), content)
    return content


def differences(twins: Twins, first: Result, second: Result) -> list[str]:
    """Compares all fields at the probes and at all times, and the goals."""
    tables = [first.table("probes"), second.table("probes")]
    shared = tables[1]["t"] <= tables[0]["t"][-1] * (1 + 1e-9)
    tables[1] = {name: values[shared] for name, values in tables[1].items()}
    rows, tolerance = slice(None), twins.tolerance
    if twins.first["time"]["steps"] == "auto":
        rows, tolerance = slice(-1, None), 0.05  # each may choose its own steps, for an error of 1 K in some 40
    elif len(tables[0]["t"]) != len(tables[1]["t"]):
        return [f"there are {len(tables[0]['t'])} and {len(tables[1]['t'])} time nodes"]
    faults = []

    def compare(name: str, one: Any, other: Any, size: float) -> None:
        if not np.allclose(one, other, rtol=0, atol=tolerance * size, equal_nan=True):
            gap = np.nan_to_num(np.where(np.isnan(one) & np.isnan(other), 0, abs(np.subtract(one, other))), nan=np.inf)
            faults.append(f"{name} differs by {np.max(gap):.3g}, in {size:.3g}")

    for name, values in tables[0].items():
        if twin := twins.column(name):
            floor = next(floor for word, floor in FLOORS.items() if word in name)
            shift = twins.warmer * (name in twins.first["output"]["probes"])
            compare(name, values[rows], tables[1][twin][rows] - shift, np.nanmax([floor, *abs(values)]))
    if twins.same_goals:
        objective = first.summary["objective"]
        compare("the objective", objective, second.summary["objective"], 10 * abs(objective))
        for one, other in zip(first.summary["constraints"], second.summary["constraints"], strict=True):
            size = max(abs(one["value"]), abs(one["limit"]))
            compare(f"the margin of {one['type']}", one["margin"], other["margin"], size)
    return faults
