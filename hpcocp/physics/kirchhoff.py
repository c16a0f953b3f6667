"""Kirchhoff's transform within each cell, for a coefficient k(T, p) whose p varies from place to place.

At a quadrature point, p is held and the integral Theta of k over T is taken at the cell's nodes:

    k dT/dx = sum over the nodes j of Theta(T_j, p) dphi_j/dx.

So a peak of k counts in full, however narrow it is beside the temperatures that the cell spans.
"""

from collections.abc import Mapping

from hpcocp.expr.arrays import Array
from hpcocp.expr.calculus import derivative
from hpcocp.expr.formula import ZERO, Formula, symbol
from hpcocp.expr.pointwise import T
from hpcocp.fem.points import Points
from hpcocp.physics.nodal_term import Argument, FormulaSlopes, PointFormula, QuadratureTerm, _QuadratureSlopes
from hpcocp.physics.term import Account, Point
from hpcocp.runtime.matrix import Matrix, triple_product


class KirchhoffTerm(QuadratureTerm):
    """The flux along one `axis`, tested with `test`. `fields` and `place` give p at the `points`."""

    def __init__(
        self,
        transform: Formula,
        points: Points,
        test: Matrix,
        axis: int,
        fields: Mapping[str, Argument],
        place: Mapping[str, Array],
        account: Account | None,
    ) -> None:
        basis_slopes = points.basis_slopes(axis)
        count = basis_slopes.shape[2]
        arguments = dict(fields)
        place = dict(place)
        flux = mean = ZERO
        for node in range(count):
            at_node = {T.value: symbol(f"state at node {node}:")}
            slope = symbol(f"slope of basis function {node}")
            arguments[at_node[T.value].value] = Argument(0, points.at_node(node))
            place[slope.value] = basis_slopes[:, :, node].ravel()
            flux += transform.substitute(at_node) * slope
            mean += derivative(transform, T.value).substitute(at_node) / count
        super().__init__(PointFormula(flux, arguments, place, points.size), test, points.weights, "", account)
        self.mean_coefficient = PointFormula(mean, arguments, place, points.size)
        self.slopes = points.slopes(axis)

    def linearised(self, at: Point) -> "_KirchhoffSlopes":
        return _KirchhoffSlopes(self, at)


class _KirchhoffSlopes(_QuadratureSlopes):
    def __init__(self, term: KirchhoffTerm, at: Point) -> None:
        super().__init__(term, FormulaSlopes(term.function, at))
        self._kirchhoff = term
        self._at = at

    def assembled(self, response: Array, symmetric: bool) -> Matrix:
        """The symmetric matrix near the Jacobian has the mean of the nodes' k in each cell."""
        if not symmetric:
            return super().assembled(response, symmetric)
        term = self._kirchhoff
        return triple_product(term.test, term.weights * term.mean_coefficient.value(self._at), term.slopes)
