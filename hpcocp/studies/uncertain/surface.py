"""A response surface: many outputs of the model as functions of the uncertain parameters, from a few of its runs.

It is universal kriging with a linear trend. So it passes through every run, wherever those lie, and tells where it is
in doubt:

    y(z) = sum over the runs j of alpha_j k(|a (z - z_j)|) + beta_0 + beta . z.

All outputs share the kernel k and the inverse lengths a, which maximise the restricted likelihood of the runs. With
long lengths, Gauss's kernel gives the interpolating polynomial, and Matern's the cubic spline that suits a kink.
The likelihood also chooses whether z stands for a wide parameter itself, or for its logarithm or its reciprocal.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.bends import Bend, bent

_USUAL = 0.25  # an inverse length, in standard coordinates: the prior is a normal one in its logarithm
_INVERSE_LENGTHS = (0.04, 30.0)
_NUGGET = 1e-10  # of the variance: it covers the round-off of the solves
_EXACT = 1e-6  # of the outputs' spread: a trend that misses the runs by less has nothing to teach the kernel
_WORTH_A_BEND = 6.0  # in -2 log(likelihood)


class Kernel(NamedTuple):
    """A function of the squared distance s. Its `value` is less 1, which the trend takes up, to keep its digits."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _matern(squares: Array) -> Array:
    distances = np.sqrt(squares)
    return np.asarray((1 + distances) * np.expm1(-distances) + distances)


_KERNELS = (Kernel(lambda s: np.expm1(-s), lambda s: -np.exp(-s)), Kernel(_matern, lambda s: -np.exp(-np.sqrt(s)) / 2))


def _squares(first: Array, second: Array) -> Array:
    squares = np.sum(first**2, axis=1)[:, None] + np.sum(second**2, axis=1) - 2 * first @ second.T
    return np.asarray(np.maximum(squares, 0))


def _trend(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


class Surface:
    """Fits the `values`, as (run, output), at the `points` of the runs. These must be more than the trend has terms.

    Its `bends` are those of the `candidates` that make the runs more likely, and at most one for each coordinate.
    """

    def __init__(self, points: Array, values: Array, candidates: Sequence[Bend] = ()) -> None:
        self._centre = values[0]
        values = values - self._centre
        self.bends: list[Bend] = []
        self._fit_kernel(points, values)
        if candidates:
            self._bend(points, values, candidates)
        points = self._points
        trend = _trend(points)

        self._covariance = covariance = self._covariances(points)
        whitening = np.linalg.solve(self._root(covariance), self._contrasts.T)
        self._precision = whitening.T @ whitening  # Z (Z' K Z)^-1 Z', which gives alpha
        to_beta = np.linalg.pinv(trend) @ (np.eye(len(points)) - covariance @ self._precision)
        self._to_coefficients = np.vstack([self._precision, to_beta])
        self._coefficients = self._to_coefficients @ values
        self.slopes: Array = np.linalg.lstsq(trend, values)[0][1:]  # of the best plane, as (coordinate, output)
        self.amplitudes: Array = np.sqrt(np.mean((whitening @ values) ** 2, axis=0))

    def _gram_at(self, points: Array, values: Array) -> tuple[Array, float]:
        """Takes the runs to lie at these points. Gives G over its trace, and that trace's part in the misfit."""
        self._points = points
        trend = _trend(points)
        self._contrasts = np.linalg.qr(trend, mode="complete")[0][:, trend.shape[1] :]  # Z, with Z' trend = 0
        rests = self._contrasts.T @ values
        floor = (_EXACT * np.linalg.norm(values)) ** 2 + 1e-200
        gram = rests @ rests.T + floor * np.eye(len(rests)) / len(rests)
        return gram / np.trace(gram), len(gram) * float(np.log(np.trace(gram)))

    def _fit_kernel(self, points: Array, values: Array) -> None:
        gram, _ = self._gram_at(bent(points, self.bends), values)
        trials = [self._most_likely(kernel, gram) for kernel in _KERNELS]
        _, self._kernel, self._inverse_lengths = min(trials, key=lambda trial: trial[0])

    def _bend(self, points: Array, values: Array, candidates: Sequence[Bend]) -> None:
        """Tries the candidates of one coordinate after the other, with a few lengths each, and once more if one won."""
        if values.shape[1] > len(values):  # only Y Y' counts
            values = np.linalg.qr(values.T, mode="r").T
        axes = sorted({bend.axis for bend in candidates})

        def misfit(bends: list[Bend], axis: int) -> float:
            gram, of_trace = self._gram_at(bent(points, bends), values)
            fitted, is_own = np.log(self._inverse_lengths), np.arange(points.shape[1]) == axis
            trials = [(self._kernel, fitted)]
            trials += [(_KERNELS[0], np.where(is_own, np.log(factor * _USUAL), fitted)) for factor in (1, 4)]
            least = min(self._misfit(kernel, logarithms, gram)[0] for kernel, logarithms in trials)
            return least + of_trace + _WORTH_A_BEND * len(bends)

        for _ in range(2):
            before = set(self.bends)
            for axis in axes:
                others = [bend for bend in self.bends if bend.axis != axis]
                choices = [others, *([*others, bend] for bend in candidates if bend.axis == axis)]
                self.bends = choices[int(np.argmin([misfit(bends, axis) for bends in choices]))]
            if set(self.bends) == before:
                break
            self._fit_kernel(points, values)
        self._gram_at(bent(points, self.bends), values)

    def _covariances(self, at: Array) -> Array:
        return self._kernel.value(_squares(at * self._inverse_lengths, self._points * self._inverse_lengths))

    def _root(self, covariance: Array) -> Array:
        """Gives Cholesky's factor of Z' K Z."""
        matrix = self._contrasts.T @ covariance @ self._contrasts
        nugget = _NUGGET * np.trace(matrix) / len(matrix) + 1e-14 * len(covariance) * np.abs(covariance).max()
        return np.linalg.cholesky(matrix + nugget * np.eye(len(matrix)))

    def _misfit(self, kernel: Kernel, logarithms: Array, gram: Array) -> tuple[float, Array]:
        """Gives -2 log(posterior) of the inverse lengths, and its gradient by their `logarithms`:

        m log tr(C^-1 G) + log det C + |log(a / usual)|^2, with C = Z' K Z of size m, and G = Z' Y Y' Z of all outputs.
        """
        scaled = self._points * np.exp(logarithms)
        squares = _squares(scaled, scaled)
        root = self._root(kernel.value(squares))
        inverse = np.linalg.inv(root)
        whitened = inverse @ gram @ inverse.T
        size, rest = len(root), np.trace(whitened)
        unusual = logarithms - np.log(_USUAL)
        misfit = size * np.log(rest) + 2 * np.sum(np.log(np.diag(root))) + unusual @ unusual
        whitening = inverse @ self._contrasts.T
        by_squares = whitening.T @ (np.eye(size) - size / rest * whitened) @ whitening * kernel.slope(squares)
        gradient = 4 * (by_squares.sum(axis=0) @ scaled**2 - np.sum(scaled * (by_squares @ scaled), axis=0))
        return float(misfit), gradient + 2 * unusual

    def _most_likely(self, kernel: Kernel, gram: Array, steps: int = 8) -> tuple[float, Kernel, Array]:
        """Takes the best length for all coordinates, and then steps each downhill, by half as much after a turn.

        Only the gradient's signs count, so round-off in the runs does not change the lengths.
        """
        dimension = self._points.shape[1]
        alike = [np.full(dimension, np.log(_USUAL * factor)) for factor in (0.3, 1, 3, 9, 27)]
        trials = [(*self._misfit(kernel, trial, gram), trial) for trial in alike]
        least, gradient, best = min(trials, key=lambda trial: trial[0])
        logarithms, strides = best, np.full(dimension, 0.6)
        for _ in range(steps):
            logarithms = np.clip(logarithms - strides * np.sign(gradient), *np.log(_INVERSE_LENGTHS))
            misfit, following = self._misfit(kernel, logarithms, gram)
            strides, gradient = np.where(following * gradient < 0, strides / 2, strides), following
            if misfit < least - 0.05:
                least, best = misfit, logarithms
        return least, kernel, np.exp(best)

    def _features(self, at: Array) -> Array:
        at = bent(at, self.bends)
        return np.hstack([self._covariances(at), _trend(at)])

    def __call__(self, at: Array, outputs: Array | slice = slice(None)) -> Array:
        """Gives some outputs at these points, as (point, output)."""
        return np.asarray(self._centre[outputs] + self._features(at) @ self._coefficients[:, outputs])

    def output(self, index: int, at: Array) -> Array:
        return self(at, slice(index, index + 1))[:, 0]

    def each(self, at: Array, outputs: Array) -> Array:
        """Gives each of these outputs at a point of its own."""
        return np.asarray(self._centre[outputs] + np.sum(self._features(at) * self._coefficients.T[outputs], axis=1))

    def mean(self, at: Array, weights: Array) -> Array:
        """Gives each output's mean over these points."""
        return np.asarray(self._centre + np.average(self._features(at), 0, weights) @ self._coefficients)

    def _variances(self, features: Array) -> Array:
        weights = features @ self._to_coefficients
        return np.asarray(np.sum(weights * (weights @ self._covariance - 2 * features[:, : len(self._points)]), axis=1))

    def doubt(self, at: Array) -> Array:
        """Gives the standard deviation of the error at these points, for an output of amplitude 1."""
        return np.asarray(np.sqrt(np.maximum(self._variances(self._features(at)), 0)))

    def share_in_mean(self, at: Array) -> float:
        """Gives the share of its typical error at these points that is left in their mean."""
        features, scaled = self._features(at), bent(at, self.bends) * self._inverse_lengths
        of_mean = self._variances(features.mean(axis=0)[None])[0] + self._kernel.value(_squares(scaled, scaled)).mean()
        of_points = self._variances(features).mean()
        return float(np.sqrt(of_mean / of_points)) if 0 < of_mean < of_points else 1.0

    def left_out(self) -> Array:
        """Gives the errors with which the other runs predict each run off the axes, by Rippa's formula.

        The first runs, at the centre and on the axes, cannot be spared.
        """
        first = 2 * self._points.shape[1] + 1
        alphas = self._coefficients[first : len(self._points)]
        return np.asarray(-alphas / np.diag(self._precision)[first:, None])
