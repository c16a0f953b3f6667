"""The verify command: how wrong the grids make a result. It replays the controls on finer ones, and compares."""

from pathlib import Path
from typing import Any

from hpcocp.case.readout import Readout
from hpcocp.errors import blame
from hpcocp.output.files.accuracy import ACCURACY, accuracy
from hpcocp.output.files.summary import as_json
from hpcocp.output.result import Result
from hpcocp.runtime.team import Team
from hpcocp.store.folder import Folder
from hpcocp.store.ledger import REPORT
from hpcocp.studies.accuracy.opinions import second_opinions
from hpcocp.studies.replay import stored_run


def verify(team: Team, path: Path, scratch: Path | None = None) -> dict[str, Any]:
    summary = team.on_root(lambda: Result(path).summary)
    folder = Folder(team, path, [ACCURACY], may_reuse=True)
    scratch = scratch or path
    with blame(str(path)), team.quietly():
        problem, u = stored_run(team, path)
        team.units = Readout(problem.case.document, problem.mesh.dimension, problem.mesh.axisymmetric)
        errors = accuracy(*second_opinions(problem, u, summary, scratch), summary, team.units)
    team.on_root(lambda: folder.remove(REPORT))
    team.on_root(lambda: folder.write(ACCURACY, as_json(errors)))
    return errors
