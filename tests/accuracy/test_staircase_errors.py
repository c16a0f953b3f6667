"""The stated errors of regions whose edges cut cells, against resistances in series."""

import numpy as np
import pytest
from round_bodies import ANNULUS, body

SQUARE = "Rectangle(1) = {0,0,0, 1,1};"


def ratio_to_true_error(run, mesh, conductivity, heated, held, true):
    boundary = [{"on": heated, "type": "neumann", "value": 1}, {"on": held, "type": "dirichlet", "value": 0}]
    case = {"mesh": mesh, "accuracy": {"T": "5 %"}, "equation": {"conductivity": conductivity}, "boundary": boundary}
    summary = run.simulate(case).summary
    return summary["accuracy"]["state"]["max"] / abs(summary["state"]["max"] - true)


@pytest.mark.parametrize(("edge", "conductivity"), [(0.52, 5), (0.37, 0.1)])
def test_two_regions_that_meet_within_cells(run, edge, conductivity):
    regions = {"a": f"x < {edge}", "b": f"x >= {edge}"}
    mesh = {"file": body(run, SQUARE, 0.2, order=1), "scale": 1, "regions": regions}
    true = edge / conductivity + 1 - edge
    assert 1 < ratio_to_true_error(run, mesh, {"a": conductivity, "b": 1}, "xmin", "xmax", true) < 10


def test_an_insulating_shell_by_depth(run):
    mesh = {"file": body(run, ANNULUS, 0.5), "scale": 1, "regions": {"case": 'distance("bore") < 0.22'}}
    true = np.log(1.22) / 0.02 + np.log(2 / 1.22)
    assert 1 < ratio_to_true_error(run, mesh, {"domain": 1, "case": 0.02}, "bore", "rim", true) < 10
