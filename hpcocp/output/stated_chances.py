"""What a summary says of uncertain data, as the console and the report tell it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Any, NamedTuple

from hpcocp.case.readout import Readout
from hpcocp.units.display import Shown

Entry = dict[str, Any]

NO_SOLUTION = "the model has no solution"


def is_surveyed(limit: Entry) -> bool:
    """Tells whether a constraint's verdict is over uncertain data, while its `value` and `margin` are nominal."""
    return bool(limit.get("worst"))


def deciding_margin(limit: Entry) -> float:
    """Gives the margin that goes with a limit's verdict. A case without a solution has none."""
    return float(limit["worst_margin" if is_surveyed(limit) else "margin"] or 0)


def distribution(entry: Entry, unit: Shown, plain: Callable[[float, Shown], str]) -> str:
    """Puts an entry of `parameters` into words."""
    if "range" in entry:
        low, high = entry["range"]
        return f"anywhere from {plain(low, replace(unit, symbol='', bare=''))} to {plain(high, unit)}"
    return f"normal about {plain(entry['mean'], unit)}, with a sigma of {plain(entry['sigma'], unit.difference)}"


def percent(chance: float, error: float = 0.0, confidence: float | None = None) -> str:
    """Samples resolve 0.1 %, or a tenth of the risk that a `confidence` allows. Beyond that they give a bound."""
    decimals = max(1, math.ceil(-math.log10(1 - (confidence or 0)) - 1 - 1e-9))
    chance, error, least = 100 * chance, 100 * error, 10.0**-decimals
    if chance > 100 - least:
        return f"over {100 - max(least, error):.{decimals}f} %"
    if chance < 0.1:
        return f"under {max(0.1, error):.1f} %"
    return f"{chance:.{decimals}f}{f' ± {error:.{decimals}f}' * (error >= least / 2)} %"


def ranked(shares: Mapping[str, float], least: float = 0.005) -> list[tuple[str, float]]:
    """Gives the parameters that matter, the largest share first."""
    return sorted(((name, share) for name, share in shares.items() if (share or 0) >= least), key=lambda row: -row[1])


def matters_most(shares: Mapping[str, float], most: int = 3) -> str:
    return ", ".join(f"{name} {100 * share:.0f} %" for name, share in ranked(shares, least=0.05)[:most])


class Band(NamedTuple):
    """A probe's figures over the uncertain data, in words."""

    span: str
    mean: str
    sigma: str
    error: str  # of the band's ends, if it is large enough to matter


class StatedChances:
    """Reads `uncertain` of a summary, and is false if there is none. `plain` prints a number with its unit."""

    def __init__(
        self,
        summary: Entry,
        units: Readout,
        plain: Callable[[float, Shown], str] = lambda x, unit: unit.text(x, ".5g"),
    ) -> None:
        self._summary = summary
        self._units = units
        self._plain = plain
        self.figures: Entry = summary.get("uncertain") or {}
        self.parameters: dict[str, Entry] = self.figures.get("parameters", {})
        self.probes: dict[str, Entry] = self.figures.get("probes", {})
        self.nominal_optimum: Entry = self.figures.get("nominal_optimum") or {}
        self.has_ranges = any("range" in entry for entry in self.parameters.values())
        self.has_normals = any("sigma" in entry for entry in self.parameters.values())

    def __bool__(self) -> bool:
        return bool(self.figures)

    # Limits.

    def holds(self, limit: Entry) -> str:
        """Says for which data a limit holds. This is what its verdict rests on."""
        confidence, error = limit["confidence"], limit["chance_error"]
        if confidence is None:
            if limit["satisfied"]:
                return "for all ranges"
            share = f"{percent(limit['chance'], error)} of the ranges"
            return f"for {share}, but not for all" if limit["chance"] > 0.999 else f"for only {share}"
        chance = limit["chance_everywhere"]
        words = "for all ranges " * self.has_ranges + f"with a chance of {percent(chance, error, confidence)}"
        asked = f"{100 * confidence:g} % asked"
        if not limit["satisfied"]:
            return f"{words}, short of the {asked}"
        return f"{words} ({asked})" if chance >= confidence else f"{words}, which samples cannot tell from the {asked}"

    def worst_margin(self, limit: Entry) -> str:
        """Beside normal distributions the chance decides, so a margin of the other sign is explained."""
        unit = self._units.limit(limit["name"])
        margin, bound = limit["worst_margin"], limit["worst_limit"]
        if margin is None:
            return NO_SOLUTION
        is_negligible = self._plain(limit["worst_value"], unit) == self._plain(bound, unit)
        if limit["satisfied"] and (is_negligible or (margin < 0 and limit["confidence"] is None)):
            return "at the limit"
        words = self.margin(margin, unit)
        if limit["satisfied"] and margin < 0:
            return f"{words}, which is rare enough"
        return f"{words}, but rarer cases add up" if margin > 0 and not limit["satisfied"] else words

    def margin(self, margin: float, unit: Shown) -> str:
        rounded = float(f"{unit.difference(abs(margin)):.3g}") * unit.factor
        return f"{self._plain(rounded, unit.difference)} {'to spare' if margin > 0 else 'beyond it'}"

    def scenario(self, values: Mapping[str, float]) -> str:
        return ", ".join(f"{name} = {self._plain(x, self._units.parameter(name))}" for name, x in values.items())

    @staticmethod
    def reach(limit: Entry) -> str:
        """Says how far out in the normal distributions its worst case was sought."""
        confidence = limit["confidence"]
        return f"within {NormalDist().inv_cdf(confidence):.2g} sigma" if confidence else ""

    # Probes.

    @property
    def band(self) -> str:
        """Says what lies within a probe's band."""
        words = " and ".join(["all ranges"] * self.has_ranges + ["95 % of the normal data"] * self.has_normals)
        return words + " where the model has a solution" * bool(self.figures.get("no_solution"))

    def probe(self, name: str) -> Band | None:
        """Gives a probe's figures at the end, to the digits that tell its band's ends apart."""
        entry = self.probes.get(name)
        if not entry or entry["low"] is None:
            return None
        unit = self._units.state
        low, high = unit(entry["low"]), unit(entry["high"])
        size = max(abs(low), abs(high))
        if high - low <= 1e-7 * size:
            return Band(f"exactly {unit.text(entry['mean'])}", unit.text(entry["mean"]), unit.difference.text(0), "")
        style = f".{max(4, math.ceil(math.log10(size)), math.ceil(math.log10(size / (high - low))) + 2)}g"
        sigma, error = (
            unit.difference.after(f"{float(unit.difference.number(entry[key], '.2g')):g}") for key in ("sigma", "error")
        )
        is_notable = entry["error"] > 0.01 * (entry["high"] - entry["low"])
        return Band(
            unit.span(entry["low"], entry["high"], style), unit.text(entry["mean"], style), sigma, error * is_notable
        )

    # The cost of safety.

    @property
    def is_safe(self) -> bool:
        summary = self._summary
        return summary["status"] == "converged" and all(limit["satisfied"] for limit in summary["constraints"])

    def objective(self, value: float) -> str:
        return self._plain(float(f"{value:.4g}"), Shown())

    def cost(self) -> str:
        """Compares the objective's mean with that under the nominal optimum."""
        own, other = self._summary["objective"], self.nominal_optimum["mean"]
        if other is None:
            why = f"for some data {NO_SOLUTION}"
            return f"the objective's mean is {self.objective(own)}; the nominal optimum has none, as {why}"
        means = (
            f"the objective's mean is {self.objective(own)}, against {self.objective(other)} under the nominal optimum"
        )
        if abs(own - other) < 1e-3 * abs(other) or not other:
            return means
        share = 100 * abs(own - other) / abs(other)
        return f"{means} ({share:.{0 if share >= 10 else 1}f} % {'worse' if own > other else 'better'})"

    def risk(self, name: str) -> tuple[str, str]:
        """Says how a limit would fare under the nominal optimum: for which data it holds, and its worst margin."""
        limit = self.nominal_optimum["constraints"][name]
        margin = limit["worst_margin"]
        if margin is None:
            return self.holds(limit), NO_SOLUTION
        is_at_it = limit["satisfied"] and margin <= 0
        return self.holds(limit), "at the limit" if is_at_it else self.margin(margin, self._units.limit(name))
