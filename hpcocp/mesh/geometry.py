"""Sizes and gradients of simplices, given as arrays of (simplex, corner, coordinate)."""

import math
from functools import cache

import numpy as np

from hpcocp.expr.arrays import Array


@cache
def facet_corners(dimension: int) -> Array:
    """Row f lists the corners of the facet opposite corner f."""
    return np.array([[c for c in range(dimension + 1) if c != f] for f in range(dimension + 1)])


def signed_measures(corners: Array) -> Array:
    """Gives the signed sizes of simplices with as many coordinates as dimensions."""
    edges = corners[:, 1:] - corners[:, :1]
    determinant: Array = np.einsum("ci,ci->c", edges[:, 0], _cofactor(edges, 0))
    return determinant / math.factorial(edges.shape[1])


def orient(cells: Array, points: Array) -> None:
    """Turns the simplices positive, in place. ParaView would count the volume of the others as negative."""
    reversed_ = signed_measures(points[cells]) < 0
    cells[reversed_, :2] = cells[reversed_, 1::-1]


def measures(corners: Array) -> Array:
    """Gives volumes, areas or lengths; a point counts 1."""
    dimension = corners.shape[1] - 1
    if dimension == corners.shape[2]:
        return np.abs(signed_measures(corners))
    if dimension == 0:
        return np.ones(len(corners))
    edges = corners[:, 1:] - corners[:, :1]
    span = edges[:, 0] if dimension == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
    return np.asarray(np.sqrt(np.einsum("ci,ci->c", span, span)))


def gradients(corners: Array) -> Array:
    """Gives the gradients of the barycentric coordinates but the first, as (simplex, corner - 1, coordinate).

    Those of a facet lie along it.
    """
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] < edges.shape[2]:
        return np.asarray(np.linalg.solve(edges @ edges.swapaxes(1, 2), edges))
    cofactors = np.empty_like(edges)
    for row in range(edges.shape[1]):
        cofactors[:, row] = _cofactor(edges, row)
    cofactors /= np.einsum("ci,ci->c", edges[:, 0], cofactors[:, 0])[:, None, None]
    return cofactors


def corner_gradients(corners: Array) -> Array:
    """Gives the gradients of all barycentric coordinates, the first included, as (simplex, corner, axis)."""
    others = gradients(corners)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def outward_normals(corners: Array, opposite: Array) -> Array:
    """Gives each simplex's unit normal on the facet that lies `opposite` this corner."""
    inwards = corner_gradients(corners)[np.arange(len(corners)), opposite]
    return np.asarray(-inwards / np.linalg.norm(inwards, axis=1, keepdims=True))


def barycentric(corners: Array, points: Array) -> Array:
    """Gives the barycentric coordinates of one point in each simplex."""
    others = np.einsum("cki,ci->ck", gradients(corners), points - corners[:, 0])
    return np.column_stack([1 - others.sum(axis=1), others])


def _cofactor(edges: Array, row: int) -> Array:
    if edges.shape[1] == 1:
        return np.ones((len(edges), 1))
    if edges.shape[1] == 2:
        return np.asarray(edges[:, 1 - row, ::-1] * ((1, -1), (-1, 1))[row])
    return np.cross(edges[:, (row + 1) % 3], edges[:, (row + 2) % 3])
