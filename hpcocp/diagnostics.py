"""Warnings. Each has a code for programs, and a severity by which the report grades a result.

None stands in for a wrong number: that is put right or refused. docs/commands.md lists the codes.
"""

from enum import StrEnum
from typing import NamedTuple


class Severity(StrEnum):
    REMARK = "remark"  # it says what was done with the input
    DOUBT = "doubt"  # the result may not be what the user is after


class Code(StrEnum):
    NO_EFFECT = "no-effect"
    INPUT_ADJUSTED = "input-adjusted"
    INPUT_LEFT_OUT = "input-left-out"
    INPUT_READ_AS = "input-read-as"
    SERIES_GAPS = "series-gaps"
    STEPS_SPLIT = "steps-split"
    RESTARTED = "restarted"
    AGAINST_ADVICE = "against-advice"
    OUT_OF_RANGE = "out-of-range"
    SUSPECT_DATA = "suspect-data"
    SUSPECT_MESH = "suspect-mesh"
    LOOSE_JOINT = "loose-joint"
    NARROW_GAP = "narrow-gap"
    BEYOND_TABLE = "beyond-table"
    TOLERANCE_MISSED = "tolerance-missed"
    NO_LIMIT = "no-limit"
    NO_ESTIMATE = "no-estimate"
    RULE_BROKEN = "rule-broken"
    CONTROL_ALTERNATES = "control-alternates"
    POOR_FIT = "poor-fit"
    DOUBTFUL_FIT = "doubtful-fit"
    LIMITED_EXPORT = "limited-export"

    @property
    def severity(self) -> Severity:
        return Severity.REMARK if self in _REMARKS else Severity.DOUBT


_REMARKS = {
    Code.NO_EFFECT,
    Code.INPUT_ADJUSTED,
    Code.INPUT_LEFT_OUT,
    Code.INPUT_READ_AS,
    Code.SERIES_GAPS,
    Code.STEPS_SPLIT,
    Code.RESTARTED,
}


class Diagnostic(NamedTuple):
    code: Code
    text: str

    def within(self, place: str) -> "Diagnostic":
        """Gives the same warning, led by the key or the file that it is about."""
        return Diagnostic(self.code, f"{place}: {self.text}")

    @property
    def record(self) -> dict[str, str]:
        return {"code": self.code.value, "severity": self.code.severity.value, "text": self.text}
