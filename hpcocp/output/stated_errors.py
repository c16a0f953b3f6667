"""The estimated errors of a summary, as the console and the report tell them."""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

from hpcocp.case.readout import Readout
from hpcocp.case.schema.values import DISPLACEMENTS, STRESSES
from hpcocp.errors import counted
from hpcocp.output.stated_chances import deciding_margin
from hpcocp.units.display import Shown

Entry = dict[str, Any]

NO_ESTIMATE = "No error was estimated, so it is not known how far the grids are from the body."
COMPONENTS = (*STRESSES, *DISPLACEMENTS)
_WHOLES = dict.fromkeys(STRESSES, "stress") | dict.fromkeys(DISPLACEMENTS, "displacement")
_ROUND_OFF = 1e-10  # of a value


def with_error(value: float, error: float, unit: Shown, most_digits: int = 6) -> str:
    """Prints a value to the last digit of its error, which has two digits if it begins with 1 or 2.

    An error that lies beyond `most_digits` of the value is rounded up to the last of them.
    """
    if error <= _ROUND_OFF * abs(value):
        return unit.after(f"{unit(value):.{most_digits}g} ± 0")
    value, error = float(unit(value)), float(unit.difference(error))
    leading = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error / 3)), leading + 1 - most_digits)
    power = 0 if -4 < leading < 7 else leading
    numbers = (round(value, -last) + 0.0, max(round(error, -last), 10.0**last))
    text = " ± ".join(f"{number / 10.0**power:.{max(power - last, 0)}f}" for number in numbers)
    return unit.after(f"({text})e{power:+03d}" if power else text)


def size(error: float, unit: Shown) -> str:
    """Prints an error of something that has this unit, on its own."""
    return unit.difference.after(f"{float(unit.difference.number(error, '.2g')):g}")


def unit_of(quantity: Entry, units: Readout) -> Shown:
    """Gives the unit of an entry of `quantities`."""
    if quantity["kind"] == "limit":
        table, _, name = quantity["name"].partition(".")
        return units.limit(name) if table == "constraint" else units.goal(name)
    return Shown() if quantity["field"] == "objective" else units.field(quantity["field"])


class Standing(IntEnum):
    """How a value stands to its limit, from the best to the worst."""

    MET = 0
    NEAR = 1  # its margin is within its error, and that error within its tolerance
    IN_DOUBT = 2  # likewise, but the error is too large; or it has no limit under refinement
    NOT_MET = 3

    @classmethod
    def of(cls, margin: float, error: float, tolerance: float | None, scale: float) -> "Standing":
        """Judges a limit that is satisfied on the run's own grids."""
        if error <= max(margin, _ROUND_OFF * abs(scale)):
            return cls.MET
        return cls.NEAR if tolerance is None or error <= tolerance else cls.IN_DOUBT


class StatedErrors:
    """Reads `accuracy` of a summary, which may have none. `plain` prints a number that has no error."""

    def __init__(
        self, summary: Entry, units: Readout, plain: Callable[[float, Shown], str] = lambda x, unit: unit.text(x)
    ) -> None:
        self._summary = summary
        self._units = units
        self._plain = plain
        self.accuracy: Entry = summary["accuracy"] or {}
        self._quantities = {(entry["kind"], entry["name"]): entry for entry in self.accuracy.get("quantities", [])}
        self.singular = {entry["quantity"]: entry for entry in self.accuracy.get("singular", [])}

    def at(self, *keys: str | int) -> float | None:
        """Gives the error to which these keys lead."""
        found: Any = self.accuracy
        try:
            for key in keys:
                found = found[key]
        except LookupError:
            return None
        return None if found is None else float(found)

    def error_of(self, kind: str, name: str) -> float | None:
        return self._of_quantity(kind, name, "error")

    def _of_quantity(self, kind: str, name: str, key: str) -> float | None:
        value: float | None = self._quantities.get((kind, name), {}).get(key)
        return value

    def told(self, value: float, unit: Shown, *keys: str | int, plain: str = "") -> str:
        """Prints a value with the error to which the keys lead. If there is none, `plain` may stand for it."""
        error = self.at(*keys)
        return plain or self._plain(value, unit) if error is None else with_error(value, error, unit)

    def flagged(self, quantity: str, text: str) -> str:
        """Marks the value of a quantity that has no limit under refinement."""
        return text + " on this mesh alone" * (quantity in self.singular)

    def extreme(self, field: str, end: str, value: float) -> str:
        keys = ("state", end) if field == "state" else ("fields", field, end)
        return self.flagged(f"{field}.{end}", self.told(value, self._units.field(field), *keys))

    def level(self, key: str, unit: Shown, plain: str = "") -> str:
        """Prints the bound that a minimax or a spread has reached."""
        value = self._summary["levels"][key]["value"]
        return self.flagged(key, self.told(value, unit, "levels", key, "value", plain=plain))

    def fields(self) -> Iterator[tuple[str, str]]:
        """Gives the range of each variable and field. A magnitude has its greatest value alone, a component none."""
        for name, ends in self._summary["fields"].items():
            if name not in COMPONENTS and None not in ends.values():
                has_least = "min" in self.accuracy.get("fields", {}).get(name, ends)
                least = self.extreme(name, "min", ends["min"]) if has_least else "up"
                yield name, f"{least} to {self.extreme(name, 'max', ends['max'])}"

    def without_limit(self) -> dict[str, list[str]]:
        """Gives the quantities that have no limit under refinement, by the words for their place."""
        places: dict[str, list[str]] = {}
        for name, entry in self.singular.items():
            place = f"at {self._units.length.point(entry['point'], '.4g')}, {entry['cause']}"
            places.setdefault(place, []).append(name)
        return places

    # Limits.

    def worst_value(self, limit: Entry) -> str:
        unit = self._units.limit(limit["name"])
        value, error = limit["value"], limit["error"]
        text = with_error(value, error, unit) if error else self._plain(value, unit)
        return self.flagged(f"constraint.{limit['name']}", text)

    def tolerance_of(self, limit: Entry) -> float | None:
        return self._of_quantity("limit", f"constraint.{limit['name']}", "tolerance")

    def standing(self, limit: Entry) -> Standing:
        key = f"constraint.{limit['name']}"
        if not limit["satisfied"]:
            return Standing.NOT_MET
        if key in self.singular:
            return Standing.IN_DOUBT
        return Standing.of(deciding_margin(limit), limit["error"] or 0, self.tolerance_of(limit), limit["limit"])

    def verdict(self, limit: Entry) -> str:
        standing = self.standing(limit)
        error = limit["error"]
        if standing is Standing.MET:
            return "met"
        if standing is Standing.NOT_MET:
            return "NOT MET, by less than its error" if 0 < -deciding_margin(limit) < (error or 0) else "NOT MET"
        if error is None:
            return "IN DOUBT, as finer meshes give ever larger values"
        within = f"to within ± {size(error, self._units.limit(limit['name']))}"
        return f"met {within}" if standing is Standing.NEAR else f"IN DOUBT, met only {within}"

    # The grids.

    def worst_by_field(self) -> dict[str, Entry]:
        """Gives the quantity that takes most of its tolerance in each field, the worst first."""

        def excess(entry: Entry) -> float:
            return float(entry["error"] / entry["tolerance"]) if entry["tolerance"] else math.inf

        # The liquid share may have no tolerance. Without goals, the objective and all that bounds it are 0.
        known = (entry for entry in self._quantities.values() if None not in (entry["error"], entry["tolerance"]))
        worst: dict[str, Entry] = {}
        for entry in sorted((e for e in known if e["error"] or e["tolerance"]), key=excess, reverse=True):
            worst.setdefault(_WHOLES.get(entry["field"], entry["field"]), entry)
        return worst

    @property
    def beyond_tolerance(self) -> list[Entry]:
        return [entry for entry in self.worst_by_field().values() if entry["error"] > entry["tolerance"]]

    def grids(self) -> str:
        """Says which grids the result has, and who chose them."""
        summary = self._summary
        chosen = self.accuracy.get("chosen", [])
        grids = {"mesh": f"{summary['unknowns']:,} unknowns", "steps": counted(summary["steps"], "step")}
        origins = {True: f"chosen in {counted(self.accuracy.get('rounds', 1), 'round')}", False: "as given"}
        parts = []
        for is_chosen, origin in origins.items():
            names = (name for name in grids if (name in chosen) == is_chosen and (name == "mesh" or summary["steps"]))
            if sizes := " and ".join(grids[name] for name in names):
                parts.append(f"{sizes}, {origin}")
        return "; ".join(parts)

    def early_stop(self) -> str | None:
        """Tells why a search has converged short of its optimality, if it has."""
        if not (settled := self._summary["settled"]):
            return None
        if settled["error"] is None:
            against = f"the grids are chosen for an error of {settled['tolerance']:.1g}"
        else:
            against = f"the grids put it off by {settled['error']:.1g}"
        left = f"The objective could still gain about {settled['left']:.1g}"
        return f"{left}, and {against}. Give solver.tolerance to go on."

    def flat_optimum(self) -> str | None:
        """Tells what the calmest of equal controls have cost, if the result has been moved to them."""
        if not (calmest := self._summary["calmest"]):
            return None
        added = f"add {calmest['loss']:.1g}" if calmest["loss"] > 1e-3 * calmest["allowed"] else "add nothing"
        cost = f"They {added} to the objective, where {calmest['allowed']:.1g} counts as equal."
        return f"These are the calmest of the equal controls. {cost}"

    def against_tolerances(self, outweighs: float = 3) -> str:
        """Judges the errors. Of two given grids, one that is `outweighs` times the better is left alone."""
        if not self.accuracy:
            return NO_ESTIMATE
        kind = "default tolerance" if self.accuracy["met"] is None else "tolerance"
        if not (beyond := self.beyond_tolerance):
            return f"Every {'other ' * bool(self.singular)}error is within its {kind}."
        worst = beyond[0]
        error, tolerance = (size(worst[key], unit_of(worst, self._units)) for key in ("error", "tolerance"))
        words = f"The error of {worst['name']} is {error}, and its {kind} is {tolerance}."
        if self.accuracy["met"] is not None:  # the run has said what to do in a warning
            return words
        in_space, in_time = (
            any(outweighs * entry[part] > entry[other] for entry in beyond)
            for part, other in (("in_space", "in_time"), ("in_time", "in_space"))
        )
        if not in_space:
            return f"{words} The steps are too long: leave out time.steps, and hpcocp chooses them."
        cause = "Both grids are" if in_time else "The mesh is"
        return f"{words} {cause} too coarse: add a table [accuracy], and hpcocp refines as needed."
