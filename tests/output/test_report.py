"""The page, and the figures that a run keeps for it. Expected values are closed forms, or the test's own input."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import box, job

from hpcocp import InputError
from hpcocp.commands.report import write_report
from hpcocp.output.report import sections
from hpcocp.output.report.curves import read_curves
from hpcocp.output.result import open_fields

# The insulated body warms evenly, as T = 2 t.
EVEN = {"mesh": box(6, 5), "time": {"end": 1, "steps": 8}, "equation": {"source": 2}}


def page_of(run, result):
    return run.on_root(lambda: write_report(result.folder).read_text(encoding="utf-8"))


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


@pytest.mark.parametrize("scheme", ["cn1", "cn2", "g1", "euler", "pg"])
def test_the_distance_from_a_target_has_its_closed_form(run, scheme):
    objectives = [{"name": "a", "target": "2*t + x", "weight": 5}, {"type": "terminal", "on": "xmax", "target": "y"}]
    result = run.simulate(EVEN | {"objective": objectives}, {"time.scheme": scheme})
    table, found = result.table("tracking"), result.summary["distances"]
    assert table["objective.a.mean"] == approx(2 * table["t"]) and (np.diff(table["t"]) > 0).all()
    assert table["objective.a.target"] == approx(2 * table["t"] + 0.5)
    assert table["objective.a.distance"] == approx(3**-0.5) and found["objective.a"]["distance"] == approx(3**-0.5)
    assert found["objective.1"] == approx({"mean": 2, "target": 0.5, "distance": (7 / 3) ** 0.5})
    assert result.table("range")["max"] == approx(np.linspace(0, 2, 9))


def test_bounds_are_kept_over_time(run):
    source = {"type": "source", "cost": 1}
    controls = [
        source | {"name": "a", "varies": "time", "upper": "1 + t"},
        source | {"name": "b", "varies": "space-time", "lower": "-1 - x", "start": "t * y"},
    ]
    table = run.simulate(EVEN | {"control": controls}).table("bounds")
    t = table.pop("t")
    expected = {"a.upper": 1 + t, "b.lower": -2 + 0 * t, "b.min": 0 * t, "b.max": t, "b.mean": t / 2}
    assert table == {name: approx(column) for name, column in expected.items()}


def test_users_text_stays_text(run):
    nasty = '"><script>$\\frac</script>{{ 7*7 }}'
    changes = {"title": nasty, "time.steps": 4, "control.left.name": nasty, "objective.0.name": nasty}
    page = page_of(run, run.solve(job("mould"), changes | {"output.probes": {nasty: [0.08, 0.1, 0.04]}}))
    assert "<script" not in page and not re.search(r'(src|href)="(?!data:image/)', page)
    assert f"Control {nasty}" in text_of(page) and "at most 900 W" in text_of(page)
    captions = [text_of(caption) for caption in re.findall("<figcaption>(.*?)</figcaption>", page)]
    assert "The named sets, from above" in captions and sum("in the plane" in caption for caption in captions) == 3
    assert any(caption.startswith("Temperature of cavity") and "worst moment" in caption for caption in captions)


def test_concrete_reads_as_a_plan_with_a_verdict_on_each_limit(run):
    limits = [{"name": "mild", "type": "maximum", "limit": 90}, {"name": "hard", "type": "maximum", "limit": "6 * 10"}]
    text = text_of(page_of(run, run.simulate(job("mix"), {"constraint": limits, "time.steps": 24})))
    assert "Thermal control plan" in text and "nothing was optimised. Limits not met: hard." in text
    assert "mild met" in text and "hard NOT MET temperature in the whole body is at most 60 °C" in text


def test_a_stress_above_the_strength_is_a_warning_of_its_own(run):
    """Held fully, the slab is far past its strength once it has cooled."""
    page = page_of(run, run.simulate(job("slab"), {"concrete.mechanics.restraint": 1, "output.every": 0}))
    assert re.search(r'"verdict warning"><b>Warning:</b> the stress reaches [2-9]\d\d\.\d% ', page)


@pytest.mark.parametrize(
    ("changes", "warning", "banner"),
    [
        ({"parameters.q": {"points": [[-9, 1], [-8, 1]], "of": "T"}, "equation.source": "q"}, "table goes", "warning"),
        ({"output.probes.a": [1.001, 0.5]}, "just outside", "good"),
    ],
)
def test_a_warning_changes_the_banner_unless_it_is_a_remark_on_the_input(run, changes, warning, banner):
    result = run.simulate(EVEN | {"output": {"every": 0}}, changes)
    assert any(warning in text for text in result.summary["warnings"])
    assert re.search(r'class="verdict (\w+)"', page_of(run, result))[1] == banner


def test_an_unconverged_run_says_so_and_a_new_run_removes_the_page(run):
    changes = {"solver.iterations": 0, "output.every": 0}
    result = run.solve(job("stationary-patch"), changes, status="not converged")
    assert "The optimum was not reached." in page_of(run, result)
    run.solve(job("stationary-patch"), output=result.folder, resume=True)
    assert not run.on_root((result.folder / "report.html").exists)


@pytest.mark.one_rank
def test_what_cannot_be_reported_is_refused_and_left_alone(run):
    folder = run.simulate(EVEN).folder
    (folder / "report.html").write_text("mine")
    for place, cause in ((folder, "did not write"), (Path("nowhere"), "summary.json")):
        with pytest.raises(InputError, match=cause):
            write_report(place)
    assert (folder / "report.html").read_text() == "mine" and not Path("nowhere").exists()
    (folder / "report.html").unlink()
    (folder / "solution.h5").write_text("cut off")
    with pytest.raises(InputError, match="damaged"):
        write_report(folder)


def test_a_section_shows_the_field_however_small_the_pieces(run, monkeypatch):
    case = {"mesh": box(5, 4, 3), "time": {"end": 1, "steps": 1}, "equation": {"initial": "x + 2*y + 4*z"}}
    monkeypatch.setattr(sections, "PIECE", 7)
    section = sections.Section(np.array([[0.0, 0, 0], [1, 1, 2]]), (0, 2), 0.3)
    with open_fields(run.simulate(case).folder) as file:
        sections.paint_all([section], file, file["fields/0/0"], 0, 7)
    pixels = 7 * section.pixels()
    x, z = np.meshgrid(np.linspace(0, 1, 640), np.linspace(2, 0, 640))
    assert np.isnan(pixels[z > 1.01]).all() and pixels[z < 0.99] == approx((x + 0.6 + 4 * z)[z < 0.99], abs=0.1)


@pytest.mark.one_rank
def test_a_long_table_is_thinned_without_losing_a_peak():
    Path("long.csv").write_text("t,'=v\n" + "".join(f"{i},{ {4321: 9, 4322: -5}.get(i, 0) }\n" for i in range(50_000)))
    x, y = read_curves(Path("long.csv"))["=v"]
    assert len(x) <= 1200 and (x[y.argmax()], y.max(), x[y.argmin()], y.min()) == (4321, 9, 4322, -5)


def test_an_unknown_in_a_table_is_told_in_words_and_in_its_unit(run):
    text = text_of(page_of(run, run.simulate(job("spray"), {"time.steps": 24, "output.every": 0})))
    assert re.search(r"film \S+ W/m²K .* it sets a value of the table h;", text)


def test_heat_that_passes_through_is_not_netted(run):
    """Closed form: 2 * 10 / 1 goes through a rod."""
    ends = [{"on": "xmin", "type": "dirichlet", "value": 10}, {"on": "xmax", "type": "dirichlet", "value": 0}]
    text = text_of(page_of(run, run.simulate({"mesh": box(4), "equation": {"conductivity": 2}, "boundary": ends})))
    assert "20 W/m² from the surface; 20 W/m² lost to the surface. The balance closes" in text


@pytest.mark.parametrize(("cells", "caption"), [((4, 4), "Control u, where it is not 0"), ((2, 2, 2), "Control u ")])
def test_a_control_on_the_boundary_and_the_end_of_a_terminal_goal_are_shown(run, cells, caption):
    case = {
        "mesh": box(*cells),
        "time": {"end": 1, "steps": 4, "scheme": "euler"},
        "equation": {"initial": 1},
        "control": [{"name": "u", "type": "flux", "on": "xmin", "varies": "space", "cost": 1}],
        "objective": [{"type": "terminal", "target": 0}],
    }
    text = text_of(page_of(run, run.solve(case)))
    assert caption in text and "State at t = 1" in text and "Any other surface no flux" in text
