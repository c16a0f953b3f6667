"""Partitions, and meshes that every rank reads its own part of. Expected values come from the meshes' geometry."""

import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx
from support import ROOT, hpcocp, job

from hpcocp import InputError
from hpcocp.commands.convert import convert
from hpcocp.mesh.build import read_part
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.partition import cut_faces, neighbours_of, partition
from hpcocp.mesh.survey import describe
from hpcocp.runtime.team import Team

ACROSS = 8  # cells, over the strip's width


def strip(along=1500, turns=6):
    """A spiral of triangles, which a line through its middle cuts twice in every turn."""
    angle, width = np.meshgrid(
        np.linspace(0, 2 * np.pi * turns, along + 1), np.linspace(0, 3, ACROSS + 1), indexing="ij"
    )
    radius = 20 + angle + width
    points = np.column_stack([(radius * np.cos(angle)).ravel(), (radius * np.sin(angle)).ravel()])
    corner = np.arange(len(points)).reshape(angle.shape)[:-1, :-1].reshape(-1, 1)
    return points, np.vstack([corner + np.array([0, side, ACROSS + 2]) for side in (1, ACROSS + 1)])


def converted(run, source, target="out/body.xdmf"):
    def work():
        from mpi4py import MPI

        alone = Team(MPI.COMM_SELF)
        with alone.scope():
            convert(alone, Path(source), Path(target), overwrite=False)

    Team(run.comm).on_root(work)
    return Path(target).resolve()


@pytest.mark.parametrize("parts", [2, 3, 4])
def test_a_thin_bent_body_is_cut_across_its_width_alone(parts):
    points, cells = strip()
    neighbours = neighbours_of(cells)

    def faces(groups):
        assert sorted(np.concatenate(groups)) == list(range(len(cells))) and np.ptp([len(own) for own in groups]) <= 1
        part_of = np.empty(len(cells), int)
        for index, own in enumerate(groups):
            part_of[own] = index
        return cut_faces(neighbours, part_of)

    centres = points[cells].mean(axis=1)
    assert faces(partition(centres, parts, neighbours)) <= 2.5 * ACROSS * (parts - 1)
    assert faces(partition(centres, parts)) >= 8 * ACROSS


def test_the_ranks_share_few_nodes_of_a_thin_body(run, team):
    points, cells = strip()
    run.on_root(lambda: meshio.write_points_cells("strip.vtu", points, [("triangle", cells)]))
    for path in (Path("strip.vtu"), converted(run, "strip.vtu")):
        part = read_part(team, path)
        assert len(part.cells) == approx(len(cells) / team.size, abs=1)
        assert team.sum(len(part.points)) - len(points) <= 6 * (ACROSS + 1) * (team.size - 1)


@pytest.mark.three_ranks
def test_a_converted_mesh_gives_the_same_result_node_by_node(run):
    """A consistency check."""
    changes = {"time.steps": 6}
    first = run.solve(job("mould"), changes)
    second = run.solve(job("mould"), changes | {"mesh.file": converted(run, ROOT / "meshes/bracket.msh")})
    assert second.summary["objective"] == approx(first.summary["objective"], rel=1e-9)
    assert second.field("state") == approx(first.field("state"), rel=1e-6)


def test_fields_and_loose_pieces_come_along(run):
    points = np.array([[0.0, 0], [1, 0], [0, 1], [3, 0], [5, 0], [3, 1]])
    data = {"point_data": {"warm": points[:, 0], "gaps": np.full(6, np.nan)}, "cell_data": {"part": [np.array([7, 9])]}}
    run.on_root(lambda: meshio.write_points_cells("two.vtu", points, [("triangle", [[0, 2, 1], [3, 4, 5]])], **data))
    path = converted(run, "two.vtu")
    case = {
        "mesh": {"file": path},
        "parameters": {"warm": {"file": path, "field": "warm"}},
        "time": {"end": 1000, "steps": 10, "scheme": "euler"},
        "equation": {"initial": "warm"},
    }
    assert run.simulate(case).field("state") == approx([1 / 3] * 3 + [11 / 3] * 3)  # the mean of x in each piece
    with pytest.raises(InputError, match=r'no field "gaps".* warm'):
        run.simulate(case, {"parameters.warm.field": "gaps"})
    assert run.on_root(lambda: meshio.read(path).points[:, :2].tolist()) == points.tolist()


def test_the_stored_sample_of_format_1_opens(team):
    """A cube of 2 x 1 x 1 in two halves."""
    found = describe(Mesh(team, read_part(team, ROOT / "tests/data/mesh1/halves.xdmf")))
    assert found["regions"] == approx({"left": 1, "right": 1, "both": 2})
    assert found["boundaries"] == approx({"joint": 1, "top": 2})


@pytest.mark.parametrize("fault", ["gone", "cut", "flipped", "newer"])
def test_damaged_data_are_refused_on_every_rank(run, team, fault):
    def spoil():
        data = Path(shutil.copytree(ROOT / "tests/data/mesh1", "copy"), "halves.h5")
        content = bytearray(data.read_bytes())
        with h5py.File(data, "r+") as file:
            content[file["points"].id.get_chunk_info(0).byte_offset + 7] ^= 1
            file.attrs["format"] = 3
        if fault == "gone":
            data.unlink()
        elif fault != "newer":
            data.write_bytes(content[: len(content) // 2] if fault == "cut" else content)

    run.on_root(spoil)
    with pytest.raises(InputError, match="newer" if fault == "newer" else r"halves\.h5 cannot be read"):
        read_part(team, Path("copy/halves.xdmf"))


def test_the_command_names_the_groups_and_replaces_nothing():
    assert "cavity" in hpcocp("convert", ROOT / "meshes/bracket.msh", ranks=2).stdout
    before = Path("bracket.h5").read_bytes()
    assert "--overwrite" in hpcocp("convert", ROOT / "meshes/bracket.msh", status=2).stderr
    assert "is read" in hpcocp("convert", "bracket.xdmf", "--overwrite", status=2).stderr
    assert Path("bracket.h5").read_bytes() == before
