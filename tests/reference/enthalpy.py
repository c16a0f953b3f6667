"""A material's enthalpy and Kirchhoff integral, by brute force: a table of every 0.02 K."""

from functools import lru_cache

import numpy as np

from reference.laws import Array, at
from reference.problem import Material

TEMPERATURES = np.concatenate([[-1e6], np.arange(-273, 3000, 0.02), [1e6]])
SHARP = 1e-3  # K, the range of a sharp melting point


class Tables:
    """Holds H = integral of the capacity and Theta = integral of the conductivity, from 0 degrees."""

    def __init__(self, material: Material) -> None:
        melting = [material.solidus, max(material.liquidus, material.solidus + SHARP)]
        smooth = not (callable(material.capacity) or callable(material.conductivity))
        self._temperatures = np.union1d([-1e6, -273, 0, 1e6] if smooth else TEMPERATURES, melting)
        middles = (self._temperatures[1:] + self._temperatures[:-1]) / 2
        latent = np.interp(self._temperatures, melting, [0, material.latent_heat])
        self._enthalpies = self._integral(at(material.capacity, middles)) + latent
        self._kirchhoff = self._integral(at(material.conductivity, middles))

    def _integral(self, slopes: Array | float) -> Array:
        """Sums outwards from 0 degrees, so that the far ends cost no digits."""
        gains = slopes * np.diff(self._temperatures)
        zero = np.searchsorted(self._temperatures, -1e-9)
        below = -np.cumsum(gains[:zero][::-1])[::-1]
        return np.concatenate([below, [0], np.cumsum(gains[zero:])])

    def enthalpy(self, temperature: Array | float) -> Array:
        return np.interp(temperature, self._temperatures, self._enthalpies)

    def temperature(self, enthalpy: Array) -> Array:
        return np.interp(enthalpy, self._enthalpies, self._temperatures)

    def kirchhoff(self, temperature: Array) -> Array:
        return np.interp(temperature, self._temperatures, self._kirchhoff)


tables = lru_cache(maxsize=8)(Tables)
