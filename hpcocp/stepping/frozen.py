"""A model that is linear in the state, at fixed values of the parameters that multiply the state."""

from hpcocp.physics.term import Inputs
from hpcocp.runtime.matrix import Matrix
from hpcocp.stepping.linear import LinearSystem
from hpcocp.stepping.sweeps import Sweeps


class FrozenSystem(LinearSystem):
    """Has the M and A of a plain model under the controls `u`. Its B says nothing of those parameters."""

    def __init__(self, sweeps: Sweeps, u: Inputs) -> None:
        super().__init__(sweeps)
        affine, _ = sweeps.stepper.tabulated(u)
        self._capacity = [matrix for _, matrix in affine.storage]
        self.stages = affine.stages
        self.tolerance = sweeps.stepper.solvers.tolerance

    @property
    def self_adjoint(self) -> bool:
        """Whether M and A are symmetric and constant, and no control moves the Dirichlet values."""
        stepper = self._stepper
        if not stepper.plain or stepper.steers_boundary or stepper.scheme.staggered or self.stationary:
            return False
        pieces = (piece for _, piece in self.stages[-1].jacobian(0))
        return self.constant and all(isinstance(piece, Matrix) and piece.symmetric for piece in pieces)
