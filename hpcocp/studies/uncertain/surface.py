"""A response surface: many outputs of the model as functions of the uncertain parameters, from a few of its runs.

It is universal kriging with a linear trend. So it passes through every run, wherever those lie, and tells where it is
in doubt:

    y(z) = sum over the runs j of alpha_j k(|a (z - z_j)|) + beta_0 + beta . z.

All outputs share the kernel k and the inverse lengths a, which maximise the restricted likelihood of the runs. With
long lengths, Gauss's kernel gives the interpolating polynomial, and Matern's the cubic spline that suits a kink.
"""

from collections.abc import Callable

import numpy as np

from hpcocp.expr.arrays import Array

Kernel = Callable[[Array], Array]  # of the squared distance; less 1, which the trend takes up, to keep its digits

_USUAL = 0.25  # an inverse length, in standard coordinates: the prior is a normal one in its logarithm
_INVERSE_LENGTHS = (0.04, 30.0)
_NUGGET = 1e-10  # of the variance: it covers the round-off of the solves
_EXACT = 1e-6  # of the outputs' spread: a trend that misses the runs by less has nothing to teach the kernel


def _gauss(squares: Array) -> Array:
    return np.asarray(np.expm1(-squares))


def _matern(squares: Array) -> Array:
    distances = np.sqrt(squares)
    return np.asarray((1 + distances) * np.expm1(-distances) + distances)


def _squares(first: Array, second: Array) -> Array:
    squares = np.sum(first**2, axis=1)[:, None] + np.sum(second**2, axis=1) - 2 * first @ second.T
    return np.asarray(np.maximum(squares, 0))


def _trend(points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points])


class Surface:
    """Fits the `values`, as (run, output), at the `points` of the runs. These must be more than the trend has terms."""

    def __init__(self, points: Array, values: Array) -> None:
        self._points = points
        trend = _trend(points)
        terms = trend.shape[1]
        self._contrasts = np.linalg.qr(trend, mode="complete")[0][:, terms:]  # Z, with Z' trend = 0
        self._centre = values[0]
        values = values - self._centre
        rests = self._contrasts.T @ values
        floor = (_EXACT * np.linalg.norm(values)) ** 2 + 1e-300
        self._kernel, self._inverse_lengths = self._most_likely(rests @ rests.T, floor)

        self._covariance = covariance = self._covariances(self._kernel, self._inverse_lengths, points)
        whitening = np.linalg.solve(self._root(covariance), self._contrasts.T)
        self._precision = whitening.T @ whitening  # Z (Z' K Z)^-1 Z', which gives alpha
        to_beta = np.linalg.pinv(trend) @ (np.eye(len(points)) - covariance @ self._precision)
        self._to_coefficients = np.vstack([self._precision, to_beta])
        self._coefficients = self._to_coefficients @ values
        self.slopes: Array = np.linalg.lstsq(trend, values)[0][1:]  # of the best plane, as (coordinate, output)
        self.amplitudes: Array = np.sqrt(np.mean((whitening @ values) ** 2, axis=0))

    def _covariances(self, kernel: Kernel, inverse_lengths: Array, at: Array) -> Array:
        return kernel(_squares(at * inverse_lengths, self._points * inverse_lengths))

    def _root(self, covariance: Array) -> Array:
        """Gives Cholesky's factor of Z' K Z."""
        matrix = self._contrasts.T @ covariance @ self._contrasts
        nugget = _NUGGET * np.trace(matrix) / len(matrix) + 1e-14 * len(covariance) * np.abs(covariance).max()
        return np.linalg.cholesky(matrix + nugget * np.eye(len(matrix)))

    def _misfit(self, kernel: Kernel, inverse_lengths: Array, gram: Array, floor: float) -> float:
        """Gives minus the logarithm of the posterior, twice. The outputs count as one, whose squares are their sums."""
        root = self._root(self._covariances(kernel, inverse_lengths, self._points))
        inverse = np.linalg.inv(root)
        squares = np.sum((inverse @ gram) * inverse) + floor * np.sum(inverse**2) / len(root)
        prior = np.sum(np.log(inverse_lengths / _USUAL) ** 2)
        return float(len(root) * np.log(squares) + 2 * np.sum(np.log(np.diag(root))) + prior)

    def _most_likely(self, gram: Array, floor: float) -> tuple[Kernel, Array]:
        """Takes for each kernel the best length for all coordinates, and then changes one at a time."""
        dimension = self._points.shape[1]
        found = []
        for kernel in (_gauss, _matern):
            alike = [np.full(dimension, _USUAL * 2.0**power) for power in range(-2, 6)]
            misfits = [self._misfit(kernel, trial, gram, floor) for trial in alike]
            least, best = min(misfits), alike[int(np.argmin(misfits))]
            for factor in (2.5, 1.5):
                for axis in np.vstack([np.eye(dimension), -np.eye(dimension)]):
                    while True:
                        trial = np.clip(best * factor**axis, *_INVERSE_LENGTHS)
                        if not (misfit := self._misfit(kernel, trial, gram, floor)) < least - 0.1:
                            break
                        least, best = misfit, trial
            found.append((least, kernel, best))
        return min(found, key=lambda entry: entry[0])[1:]

    def _features(self, at: Array) -> Array:
        return np.hstack([self._covariances(self._kernel, self._inverse_lengths, at), _trend(at)])

    def __call__(self, at: Array, outputs: Array | slice = slice(None)) -> Array:
        """Gives some outputs at these points, as (point, output)."""
        return np.asarray(self._centre[outputs] + self._features(at) @ self._coefficients[:, outputs])

    def output(self, index: int, at: Array) -> Array:
        return self(at, slice(index, index + 1))[:, 0]

    def mean(self, at: Array) -> Array:
        """Gives each output's mean over these points."""
        return np.asarray(self._centre + self._features(at).mean(axis=0) @ self._coefficients)

    def doubt(self, at: Array) -> Array:
        """Gives the standard deviation of the error at these points, for an output of amplitude 1."""
        features = self._features(at)
        weights = features @ self._to_coefficients
        variances = np.sum(weights * (weights @ self._covariance - 2 * features[:, : len(self._points)]), axis=1)
        return np.asarray(np.sqrt(np.maximum(variances, 0)))

    def left_out(self, values: Array, first: int) -> Array:
        """Gives what the other runs predict of each run from the `first` on, by Rippa's formula."""
        alphas = self._coefficients[first : len(self._points)]
        return np.asarray(values[first:] - alphas / np.diag(self._precision)[first:, None])
