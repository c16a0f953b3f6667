"""The quadratic map of curved simplices, from their barycentric coordinates l:

    x(l) = sum of l_i x_i over the corners + sum of 4 l_i l_j b_ij over the edges.

An edge's bulge b is its true middle minus that of its chord. `corners` are arrays of (simplex, corner, coordinate),
and `bulges` of (simplex, edge, coordinate). The `barycentric` points are the same in all simplices, as (point, corner),
or each one's own, as (simplex, point, corner).
"""

import itertools
import math
from functools import cache

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.mesh import geometry

MOST_BUBBLES = 1.5  # the greatest sum of a simplex's `bubbles`


@cache
def edge_corners(dimension: int) -> Array:
    """Row e lists the ends of edge e."""
    return np.array(list(itertools.combinations(range(dimension + 1), 2)), int).reshape(-1, 2)


@cache
def facet_edges(dimension: int) -> Array:
    """Row f lists the edges of the facet opposite corner f, in the facet's own order."""
    return np.array([np.flatnonzero((edge_corners(dimension) != f).all(axis=1)) for f in range(dimension + 1)])


@cache
def lattice(dimension: int, parts: int) -> Array:
    """Gives the barycentric points that cut each edge into equal parts."""
    steps = np.array(list(itertools.product(range(parts + 1), repeat=dimension + 1)))
    return np.asarray(steps[steps.sum(axis=1) == parts] / parts)


@cache
def quadrature(dimension: int, count: int = 4) -> tuple[Array, Array]:
    """Gives points and weights for measures: Gauss's rule of this `count` on a cube that is collapsed to a simplex."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    base, base_weights = quadrature(dimension - 1, count)
    roots, weights = np.polynomial.legendre.leggauss(count)
    shares = (1 + roots) / 2  # of the way from the last corner to the base
    points = np.column_stack([np.kron(shares[:, None], base), np.repeat(1 - shares, len(base))])
    return points, np.kron(dimension * shares ** (dimension - 1) * weights / 2, base_weights)


def bubbles(barycentric: Array) -> Array:
    """Gives each edge's 4 l_i l_j, in place of the last axis."""
    first, second = edge_corners(barycentric.shape[-1] - 1).T
    return np.asarray(4 * barycentric[..., first] * barycentric[..., second])


def lagrange(nodes: Array, barycentric: Array) -> Array:
    """Gives the polynomials that are 1 at one of a lattice's `nodes` and 0 at the others, in place of the last axis.

    The nodes are barycentric coordinates times the degree p. That of the node n is the product of the binomial
    coefficients (p l_i over n_i).
    """
    degree = nodes[0].sum()
    scaled = degree * np.ascontiguousarray(np.moveaxis(barycentric, -1, 0))
    binomials = [np.ones_like(scaled)]
    for k in range(degree):
        binomials.append(binomials[k] * (scaled - k) / (k + 1))
    products = np.array([math.prod(binomials[k][i] for i, k in enumerate(node) if k) for node in nodes])
    return np.moveaxis(products, 0, -1)


def positions(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives x as (simplex, point, coordinate)."""
    return np.asarray(barycentric @ corners + bubbles(barycentric) @ bulges)


def tangents(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Differentiates x along the barycentric coordinates but the first, as (simplex, point, corner - 1, coordinate).

    In a straight simplex these are the edges from its first corner.
    """
    count = corners.shape[1]
    first, second = edge_corners(count - 1).T
    moves = np.eye(count)[1:] - np.eye(count)[0]
    at = barycentric[..., None, :]
    slopes = 4 * (moves[:, first] * at[..., second] + at[..., first] * moves[:, second])
    points = barycentric.shape[-2]
    bent = slopes.reshape(*barycentric.shape[:-2], points * (count - 1), len(first)) @ bulges
    return np.asarray((moves @ corners)[:, None] + bent.reshape(len(corners), points, count - 1, corners.shape[2]))


def _tangent_simplices(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives, for each point of each simplex in turn, the corners of the straight simplex with the same Jacobian."""
    edges = tangents(corners, bulges, barycentric)
    return np.pad(edges.reshape(math.prod(edges.shape[:2]), *edges.shape[2:]), [(0, 0), (1, 0), (0, 0)])


def measures(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives the size that each simplex would have if it were stretched all over as at a point, as (simplex, point)."""
    sizes = geometry.measures(_tangent_simplices(corners, bulges, barycentric))
    return sizes.reshape(len(corners), barycentric.shape[-2])


def signed_measures(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives the `measures` of cells, with the sign of their Jacobians."""
    sizes = geometry.signed_measures(_tangent_simplices(corners, bulges, barycentric))
    return sizes.reshape(len(corners), barycentric.shape[-2])


def gradients(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives the gradients of the barycentric coordinates but the first, as (cell, point, corner - 1, coordinate)."""
    inverses = geometry.gradients(_tangent_simplices(corners, bulges, barycentric))
    return inverses.reshape(len(corners), barycentric.shape[-2], *inverses.shape[1:])


def outward_normals(corners: Array, bulges: Array, opposite: Array, on_facet: Array) -> Array:
    """Gives each cell's unit normals on the facet `opposite` a corner, as (cell, point, coordinate).

    The points `on_facet` are in the facet's own barycentric coordinates.
    """
    count = corners.shape[1]
    in_cell = on_facet @ np.eye(count)[geometry.facet_corners(count - 1)[opposite]]
    simplices = _tangent_simplices(corners, bulges, in_cell)
    normals = geometry.outward_normals(simplices, np.repeat(opposite, in_cell.shape[1]))
    return normals.reshape(*in_cell.shape[:2], corners.shape[2])


def relative_bulges(corners: Array, bulges: Array) -> Array:
    """Gives the most by which one of each cell's bulges changes a barycentric coordinate of the straight cell."""
    return np.asarray(np.abs(geometry.corner_gradients(corners) @ bulges.swapaxes(1, 2)).max(axis=(1, 2), initial=0))


def offsets_on_arcs(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives how far points lie off the straight simplex, if each edge is the circular arc through its three nodes.

    Refinement follows these arcs, as most curves are circles. Parabolas would meet in kinks, at which a stress grows
    without bound. With s = l_j - l_i, the chord c and the half angle a, an arc lies off its chord by

        c / 2 (sin(s a) / sin a - s) + b (cos(s a) - cos a) / (1 - cos a).

    Within the simplex, that counts by 4 l_i l_j / (1 - s^2). The result is (simplex, point, coordinate).
    """
    first, second = edge_corners(corners.shape[1] - 1).T
    chords = corners[:, second] - corners[:, first]
    squares = (chords**2).sum(axis=2, keepdims=True)
    along = chords * (bulges * chords).sum(axis=2, keepdims=True) / squares  # of a node that is not midway
    across = bulges - along
    angles = 2 * np.arctan(2 * np.sqrt((across**2).sum(axis=2) / squares[..., 0]))[:, None]

    def sinc(share: Array | float) -> Array:
        return np.asarray(np.sinc(share * angles / np.pi))

    s = barycentric[..., second] - barycentric[..., first]
    of_chords = s / 2 * (sinc(s) / sinc(1) - 1) / np.maximum(1 - s**2, np.finfo(float).eps)
    of_bulges = sinc((1 + s) / 2) * sinc((1 - s) / 2) / sinc(0.5) ** 2
    weights = bubbles(barycentric)
    return np.asarray((weights * of_chords) @ chords + (weights * of_bulges) @ across + weights @ along)


def bulges_within(corners: Array, bulges: Array, barycentric: Array) -> Array:
    """Gives the bulges of the simplices that have these `barycentric` corners, one in each simplex, on its arcs."""
    first, second = edge_corners(barycentric.shape[-2] - 1).T
    at_corners = offsets_on_arcs(corners, bulges, barycentric)
    at_middles = offsets_on_arcs(corners, bulges, (barycentric[:, first] + barycentric[:, second]) / 2)
    return np.asarray(at_middles - (at_corners[:, first] + at_corners[:, second]) / 2)


def barycentric(corners: Array, bulges: Array, points: Array, steps: int = 12, reach: float = 1.0) -> Array:
    """Gives the barycentric coordinates of one point in each cell, by Newton's method from the cell's centre.

    The map may fold outside its cell, so the iterates stay within `reach` of it. Where they do not
    converge, the point is outside, and the result says so: its least coordinate is -`reach` or below.
    """
    count = corners.shape[1]
    points = points - corners[:, 0]
    corners = corners - corners[:, :1]
    result = np.full((len(corners), count), 1 / count)
    moving = np.arange(len(corners))
    for _ in range(steps):
        cells = (corners[moving], bulges[moving], result[moving, None])
        with np.errstate(all="ignore"):
            step = np.einsum("cki,ci->ck", gradients(*cells)[:, 0], points[moving] - positions(*cells)[:, 0])
        step = np.nan_to_num(np.column_stack([-step.sum(axis=1), step]), nan=reach, posinf=reach, neginf=reach)
        longest = np.abs(step).max(axis=1)
        result[moving] += step / np.maximum(2 * longest / reach, 1)[:, None]
        moving = moving[longest > 1e-9]
        is_lost = result[moving].min(axis=1) < -reach
        moving = moving[~is_lost]
        if not len(moving):
            break
    result[moving] = (1 + count * reach) * np.eye(count)[0] - reach
    return result
