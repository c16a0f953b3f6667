"""Finer quadrature for a narrow formula that a control moves.

A `Subdivision` halves the pieces that matter most, so its points change with every move, and the objective gets steps
as large as its error. Here all pieces in which the formula varies get the same size. That depends on the formula's
width, but hardly on its place. So the points stay while a spot glides over them, and the objective is smooth.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.fem.element import quadrature
from hpcocp.fem.subdivision import Subcells, Subdivision
from hpcocp.mesh.mesh import Patch

MORE_DEGREES = 2  # of the rule: on a smooth peak that is cheaper than smaller pieces
_NEGLIGIBLE = 1e-10  # of the integral: a piece that holds less is not halved
_ACCURATE = 1e-3  # the sum of the pieces' errors, most of which cancel
_IN_ONE_PIECE = 0.2  # of the integral: on a piece that may hold more, two rules could agree by chance
_MOST_EVEN = 60_000  # pieces. A jump or a thin layer that takes more gets them where they matter most
_MOST_HALVINGS = 30  # of the size, which a pole would not end


class EvenSubdivision(Subdivision):
    """Its rule has `MORE_DEGREES`, and so must that of the `plain` cells."""

    def _refine(self, pool: Subcells, hidden: Array) -> None:
        self._degree += MORE_DEGREES
        mesh = self._space.mesh
        whole = 0.9 * np.linalg.norm(mesh.high - mesh.low)  # not an edge of a box's cells, which round-off would decide
        sizes = iter(whole / 2.0 ** np.arange(1, _MOST_HALVINGS))
        while not self._is_resolved(pool, hidden):
            made = self._made
            while self._made == made and (size := next(sizes, None)):
                pool, hidden = self._evened(pool, hidden, size)
            if self._made == made or self._made > _MOST_EVEN:
                super()._refine(pool, hidden)
                return
        self._done.append(pool.take(np.abs(np.linalg.det(pool.corners)) < 0.75))

    def _evened(self, pool: Subcells, hidden: Array, size: float) -> tuple[Subcells, Array]:
        """Halves the pieces that matter until none is larger than `size`, or there would be too many."""
        while count := self._space.team.sum((split := self._are_larger(pool, hidden, size)).sum()):
            self._made += 2 * count
            if self._made > _MOST_EVEN:
                break
            halves = [self._varying(self._halved(pool.take(split)), keep=True)] if split.any() else []
            pool, hidden = self._pooled([(pool.take(~split), hidden[~split]), *halves])
        return pool, hidden

    def _matter(self, hidden: Array, share: float = _NEGLIGIBLE) -> Array:
        return np.asarray(hidden > share * self._space.team.sum(self._settled + hidden.sum()))

    def _are_larger(self, pool: Subcells, hidden: Array, size: float) -> Array:
        larger = self._matter(hidden)
        points = pool.corners[larger] @ self._space.mesh.corners(Patch(self._kind, pool.parents[larger]))
        larger[larger] = ((points[:, :, None] - points[:, None]) ** 2).sum(axis=3).max(axis=(1, 2)) > size**2
        return larger

    def _is_resolved(self, pool: Subcells, hidden: Array) -> bool:
        """Tells whether two rules agree piece by piece, and no peak can lie between their points."""
        rules = [quadrature(self._count - 1, degree) for degree in (self._degree, self._degree + 2)]
        sums = np.zeros(2)
        for pieces in pool.take(self._matter(hidden, _ACCURATE**2)).chunks():
            values = (self._formula.evaluate({**self._variables, **self._at(pieces, points)}) for points, _ in rules)
            one, other = (np.nan_to_num(v, posinf=0, neginf=0) @ w for v, (_, w) in zip(values, rules, strict=True))
            sums += np.abs([one, one - other]) @ pieces.measures
        seen, error, bound, settled = self._space.team.sum([*sums, hidden.sum(), self._settled])
        largest = self._space.team.max(hidden.max(initial=0))
        is_seen = seen >= self._tuned.seen * bound and largest <= _IN_ONE_PIECE * (settled + seen)
        return bool(bound <= _ACCURATE * settled or (is_seen and error <= _ACCURATE * (settled + seen)))
