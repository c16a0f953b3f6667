"""What the readers that rest on meshio share."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcocp.case.errors import InputError, quoted
from hpcocp.case.formula import Array
from hpcocp.mesh.raw import SHAPES, Block

_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_GRID_ORDER = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


def blocks_of(mesh: Any) -> list[Block]:
    blocks, start = [], 1
    for cells in mesh.cells:
        shape = re.sub(r"^vtk_lagrange_|\d+$", "", cells.type.lower())
        shape, order = _GRID_ORDER.get(shape, (_VTK_NAMES.get(shape, shape), slice(None)))
        if shape == "polygon" and cells.data.shape[1] in (3, 4):
            shape = "triangle" if cells.data.shape[1] == 3 else "quad"
        if shape not in SHAPES:
            raise InputError(f"it has cells of the type {quoted(cells.type)}. Mesh with triangles or tetrahedra.")
        nodes = np.asarray(cells.data, dtype=np.int64).reshape(len(cells.data), -1)[:, order]
        blocks.append(Block(shape, nodes, start + np.arange(len(nodes))))
        start += len(nodes)
    return blocks


def rows_by_tag(tags: Array) -> Iterator[tuple[int, Array]]:
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    yield from zip(map(int, distinct), np.split(order, starts[1:]), strict=False)
