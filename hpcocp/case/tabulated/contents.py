"""What has been read from a case's files. Its scenarios take it from here, and read no file again."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcocp.case.tabulated.found import FoundRun
    from hpcocp.case.tabulated.held import Held
    from hpcocp.series.readings import Readings


@dataclass(frozen=True)
class Contents:
    """Series are kept by the key that names their file, and runs by their summary."""

    readings: dict[str, Readings] = field(default_factory=dict)
    held: dict[str, Held | None] = field(default_factory=dict)
    runs: dict[Path, FoundRun] = field(default_factory=dict)
