"""The parts of a posterior that are separated by regions of low density, and their weights."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxcov.inference.bayes.importance import LogDensity, WeightedSample
from jaxcov.inference.bayes.modes import Mode, laplace_mixture

# The energy varies by a few units between trajectories, so chains cross a lower barrier than this.
_BARRIER = 3.0
# A smaller share of the posterior than this changes a central interval little.
NOTABLE = 0.02


class Basins(NamedTuple):
    """Modes, grouped so that those with no barrier between them share a label."""

    modes: Sequence[Mode]
    labels: Int[np.ndarray, " modes"]
    """For each mode, the index of the first mode in its basin."""
    sample: WeightedSample | None

    @classmethod
    def of(
        cls, modes: Sequence[Mode], log_density: LogDensity, sample: WeightedSample | None
    ) -> "Basins":
        """`sample` weighs the basins. Without one, Laplace's method does."""
        labels = np.arange(len(modes))
        for index in range(1, len(modes)):
            other = joined_mode(modes[index].position, modes[:index], log_density)
            labels[index] = index if other is None else labels[other]
        return cls(modes, labels, sample)

    def label(self, positions: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " n"]:
        """The basin of the mode whose Laplace approximation is densest at each position."""
        if not self.labels.any():
            return np.zeros(len(positions), int)
        return self.labels[laplace_mixture(self.modes).log_joint(positions).argmax(axis=0)]

    @property
    def weights(self) -> Float[np.ndarray, " modes"]:
        """Each basin's share of the posterior, at its label."""
        if self.sample is None:
            shares = softmax([mode.log_mass for mode in self.modes])
            return np.bincount(self.labels, shares, len(self.modes))
        return np.bincount(self.label(self.sample.positions), self.sample.weights, len(self.modes))

    @property
    def main(self) -> int:
        """The first basin that is about as heavy as any, so that noise does not break a tie."""
        weights = self.weights
        return int(np.argmax(weights > 0.7 * weights.max()))

    def missed(self, positions: Float[np.ndarray, "n d"]) -> Iterator[tuple[Mode, float, float]]:
        """Each basin with too few of these draws: its mode, its weight, and its share of them."""
        shares = np.bincount(self.label(positions), minlength=len(self.modes)) / len(positions)
        for mode, weight, share in zip(self.modes, self.weights, shares, strict=True):
            if share < weight / 2 and weight - share > NOTABLE:
                yield mode, weight, share


def joined_mode(position: np.ndarray, modes: Sequence[Mode], log_density: LogDensity) -> int | None:
    """The index of the nearest mode, unless there is a barrier on the straight path to it."""
    nearest = int(laplace_mixture(modes).log_joint(position[None]).argmax())
    # The steps are uneven, so that they cannot all fall on a row of equally spaced modes.
    fractions = np.array([0, 0.09, 0.27, 0.5, 0.71, 0.93, 1])[:, None]
    heights = log_density(position + fractions * (modes[nearest].position - position))
    return nearest if np.all(heights > min(heights[0], heights[-1]) - _BARRIER) else None
