"""Puts the page together."""

import itertools
import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from hpcocp.output.report import answer, charts, findings, uncertain
from hpcocp.output.report.asked import asked
from hpcocp.output.report.drawing import Image, data_address
from hpcocp.output.report.pictures import pictures
from hpcocp.output.report.study import Study, figure

_MOST_CHARTS = 36  # in one section


def page(folder: Path) -> str:
    study = Study(folder)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hpcocp.output.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.j2").render(
        study=study,
        summary=study.summary,
        title=study.summary["title"] or folder.resolve().name,
        figure=figure,
        verdict=findings.verdict(study),
        cautions=list(findings.cautions(study)),
        answer=answer,
        uncertain=uncertain,
        shares=list(itertools.islice(uncertain.shares(study), _MOST_CHARTS)),
        outcomes=list(findings.outcomes(study)),
        accuracy=list(findings.accuracy(study)),
        work=list(findings.work(study)),
        asked=list(asked(study)),
        charts=charts,
        capped=_capped,
        pictures=pictures(study),
        command=_command(study.summary),
        **_refinements(study),
    )


def _capped(*sections: Iterator[Image]) -> tuple[list[Image], bool]:
    """Gives the first charts of each section, and whether some are left out."""
    first = [image for images in sections for image in itertools.islice(images, _MOST_CHARTS)]
    return first, any(next(images, None) for images in sections)


def _command(summary: dict[str, Any]) -> str:
    verb, *words = summary["command"]
    launcher = ["mpirun", "-n", str(summary["ranks"])] if summary["ranks"] > 1 else []
    return shlex.join([*launcher, "hpcocp", verb, "case.toml", "-o", "again", *words])


def _refinements(study: Study) -> dict[str, Any]:
    """Gives what `converge` adds to the page."""
    if study.summary["command"][0] != "converge" or not study.ended:
        return {"refinements": [], "orders": []}
    plot = Image("Errors on each grid", data_address((study.folder / "convergence.png").read_bytes(), "png"))
    return {"refinements": json.loads((study.folder / "convergence.json").read_text()), "orders": [plot]}
