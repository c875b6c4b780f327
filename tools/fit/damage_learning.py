"""The loss for the damage estimate. A picture's error rests on its references', so it is taken over whole runs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from receiver.timing.damage_model import MAX_OUTPUT
from tools.fit.damage_samples import Graph
from tools.fit.learning import Batches, Loss

_UNSEEN_ERROR = 0.1  # 58 dB: below it, errors need not be told apart
_OUTLIER = 1.0  # in the natural logarithm of the error; beyond it, the loss grows only linearly


class Runs:
    """Side by side, and padded to one length. Column 0 of `estimates` stands for a reference with no error."""

    def __init__(self, graphs: list[Graph]) -> None:
        lengths = np.array([len(graph.errors) for graph in graphs])
        self.is_call = np.arange(lengths.max()) < lengths[:, None]
        self.inputs = np.concatenate([graph.inputs for graph in graphs])
        self.scales = self._padded(np.concatenate([graph.scales for graph in graphs]), 0.0)
        self.parents = self._padded(np.concatenate([graph.parents for graph in graphs]), 0)
        self.errors = self._padded(np.concatenate([graph.errors for graph in graphs]), np.nan)
        self._runs = np.arange(len(graphs))[:, None]

    def _padded(self, values: np.ndarray, padding: float) -> np.ndarray:
        padded = np.full((*self.is_call.shape, *values.shape[1:]), padding, values.dtype)
        padded[self.is_call] = values
        return padded

    def _factors(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As in `damage_model.predict`: the shares of the two references' errors, and what is added."""
        powers = np.exp(np.clip(self._padded(outputs.astype(float), 0.0), -MAX_OUTPUT, MAX_OUTPUT))
        shares = powers[..., :2] / (1 + powers[..., :2].sum(axis=2, keepdims=True))
        return shares, powers[..., 2] * self.scales[..., 1]

    def estimates(self, outputs: np.ndarray) -> np.ndarray:
        shares, added = self._factors(outputs)
        kept = shares * self.scales[..., :1]
        estimates = np.zeros((len(added), added.shape[1] + 1))
        for at in range(added.shape[1]):
            inherited = estimates[self._runs, self.parents[:, at]] * kept[:, at]
            estimates[:, at + 1] = inherited.sum(axis=1) + added[:, at]
        return estimates

    def loss(self, outputs: np.ndarray) -> tuple[float, np.ndarray]:
        """Huber's, of the logarithm of the error. The gradient goes back from each picture to its references."""
        shares, added = self._factors(outputs)
        estimates = self.estimates(outputs)
        count = np.count_nonzero(~np.isnan(self.errors))
        misses = np.nan_to_num(np.log(estimates[:, 1:] + _UNSEEN_ERROR) - np.log(self.errors + _UNSEEN_ERROR))
        slopes = np.clip(misses, -_OUTLIER, _OUTLIER)
        pulls = np.zeros_like(estimates)
        pulls[:, 1:] = slopes / (estimates[:, 1:] + _UNSEEN_ERROR) / count
        kept = shares * self.scales[..., :1]
        for at in reversed(range(added.shape[1])):
            np.add.at(pulls, (self._runs, self.parents[:, at]), pulls[:, at + 1, None] * kept[:, at])
        inherited = estimates[self._runs[..., None], self.parents] * kept
        by_shares = inherited - shares * inherited.sum(axis=2, keepdims=True)
        gradient = np.concatenate([by_shares, added[..., None]], axis=2) * pulls[:, 1:, None]
        return float((slopes * (misses - slopes / 2)).sum() / count), gradient[self.is_call]


def batches_of(graphs: list[Graph], size: int = 32, noise: float = 0.05) -> Batches:
    """The clips are few, and `noise` on the inputs keeps the network from telling them apart."""

    def batches(random: np.random.Generator) -> Iterator[tuple[np.ndarray, Loss]]:
        for chosen in np.array_split(random.permutation(len(graphs)), max(len(graphs) // size, 1)):
            runs = Runs([graphs[at] for at in chosen])
            yield runs.inputs + noise * random.standard_normal(runs.inputs.shape, np.float32), runs.loss

    return batches
