"""The numbers that an earlier run has found, with their sigmas and the doubts about them."""

import json
import math
import tomllib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from hpcocp.case.loading.key_dimensions import KeyDimensions
from hpcocp.diagnostics import Code, Diagnostic, Severity
from hpcocp.errors import InputError, listing, near_miss, printable, quoted
from hpcocp.store import upgrade
from hpcocp.units.conversion import SECONDS, CaseUnits
from hpcocp.units.dimensions import Dimension

SUMMARY = "summary.json"
DimensionsOf: TypeAlias = Callable[[dict[str, Any]], KeyDimensions]  # of a case's document


class Estimate(NamedTuple):
    """A found number with its sigma."""

    value: float
    sigma: float | None  # infinite if the measurements do not determine it, and None if the run gives none
    dimension: Dimension | None  # as far as the case beside the summary tells


@dataclass(frozen=True)
class FoundRun:
    """What a summary.json says of the controls that are one number."""

    path: Path  # resolved
    status: str
    has_measurements: bool
    units: CaseUnits
    estimates: Mapping[str, Estimate]  # in the run's own units
    correlations: Mapping[str, Mapping[str, float]]
    doubts: list[str]  # those that its values carry on
    excess: float  # the factor by which its residuals show its sigmas to be too small, or else 1

    @property
    def name(self) -> str:
        return printable(f"{self.path.parent.name}/{self.path.name}")

    def estimate(self, name: str, key: str) -> Estimate:
        if name not in self.estimates:
            raise InputError(
                f"{key}: that run found no number {quoted(name)}.{near_miss(name, self.estimates)} It has: "
                f"{listing(self.estimates)}. Name one as column; a schedule is in its control.csv."
            )
        return self.estimates[name]

    def converted(self, estimate: Estimate, new: CaseUnits) -> tuple[Estimate, Diagnostic | None]:
        """Gives an estimate in a case's units, and what is to be said of that."""
        old = self.units
        value, sigma, dimension = estimate
        if old == new or (dimension and old.text(dimension) == new.text(dimension)):
            return estimate, None
        if dimension is None:
            pairs = zip((old.time, old.temperature), (new.time, new.temperature), strict=True)
            scales = " and ".join(
                f"in {theirs} where this case counts in {ours}" for theirs, ours in pairs if theirs != ours
            )
            text = f"that run counts {scales}. It does not tell what this number measures, so that is not converted."
            return estimate, Diagnostic(Code.SUSPECT_DATA, f"{text} Give the parameter its unit in that run's case.")
        factor = old.size(dimension) / new.size(dimension)
        shift = old.zero - new.zero if dimension.absolute else 0.0
        text = f"is converted from that run's {old.text(dimension)} to {new.text(dimension)}."
        return Estimate(value * factor + shift, sigma and sigma * factor, dimension), Diagnostic(
            Code.INPUT_READ_AS, text
        )


def read_run(path: Path, key: str, units: CaseUnits, dimensions_of: DimensionsOf) -> FoundRun:
    """Reads a summary for a case with these `units`."""
    path = path.resolve()
    try:
        stored = {"status": "converged", "warnings": [], "constraints": []} | json.loads(path.read_bytes())
        summary = upgrade.summary(stored, path.parent)
        own_units, dimensions = _units_of(path, summary, units, dimensions_of)
        estimates = {
            name: _estimate(entry, dimensions.get(name))
            for name, entry in summary["controls"].items()
            if "value" in entry
        }
        correlations = {
            name: {other: float(value) for other, value in row.items() if value is not None}
            for name, row in summary["correlations"].items()
        }
        status = printable(summary["status"])
        excess = _excess(summary, sum(not _is_known(summary["controls"][name]) for name in estimates))
        is_measured = bool(summary["measurements"])
        return FoundRun(path, status, is_measured, own_units, estimates, correlations, _doubts(summary), excess)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        raise InputError(f"{key}: {path.name} is not the summary of a run.") from None


def _units_of(
    path: Path, summary: Mapping[str, Any], units: CaseUnits, dimensions_of: DimensionsOf
) -> tuple[CaseUnits, dict[str, Dimension | None]]:
    """Gives the units of a run, and the dimensions of its controls as far as the case beside its summary tells."""
    time = summary.get("time_unit") if summary.get("steps") else None  # a stationary run has no unit of time
    time = time if time in SECONDS else units.time
    with suppress(OSError, ValueError, LookupError, InputError):
        document = tomllib.loads(path.with_name("case.toml").read_text("utf-8"))
        keys = dimensions_of(document)
        return CaseUnits(keys.units.temperature, time), {c["name"]: keys.control(c) for c in document["control"]}
    return CaseUnits(units.temperature, time), {}


def _estimate(entry: Mapping[str, Any], dimension: Dimension | None) -> Estimate:
    sigma = None if "sigma" not in entry else math.inf if entry["sigma"] is None else float(entry["sigma"])
    return Estimate(float(entry["value"]), sigma, dimension)


def _is_known(entry: Mapping[str, Any]) -> bool:
    """A control whose bounds are equal takes no degree of freedom from a fit."""
    return entry.get("lower") is not None and entry["lower"] == entry.get("upper")


def _doubts(summary: Mapping[str, Any]) -> list[str]:
    """A fit hands on all its doubts. Any other run hands on those that it has from a fit."""
    is_fit = bool(summary["measurements"]) or any("sigma" in entry for entry in summary["controls"].values())
    status = summary["status"]
    doubts = [f"It ended with the status {status}."] if is_fit and status not in ("converged", "simulated") else []
    for warning in summary["diagnostics"]:
        if warning["severity"] == Severity.DOUBT and (is_fit or warning["code"] == Code.DOUBTFUL_FIT):
            doubts.append(printable(warning["text"]))
    return doubts


def _excess(summary: Mapping[str, Any], fitted: int, improbable: float = 2.0) -> float:
    """Gives Birge's ratio sqrt(chi^2 / degrees of freedom), if chi^2 is `improbable` standard deviations too large.

    A fit's sigmas take those of its readings on trust, and are proportional to them.
    """
    sensors = summary["measurements"].values()
    freedom = sum(sensor["rows"] for sensor in sensors) - fitted
    if freedom < 1:
        return 1.0
    mean_square = sum(sensor["rows"] * (sensor["rms"] / sensor["sigma"]) ** 2 for sensor in sensors) / freedom
    # By Wilson and Hilferty, the cube root of a mean of n squares is normal, with the variance 2 / (9 n).
    variance = 2 / (9 * freedom)
    return math.sqrt(mean_square) if mean_square > (1 - variance + improbable * variance**0.5) ** 3 else 1.0
