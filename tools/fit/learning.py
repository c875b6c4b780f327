"""Fits a three-layer network by Adam, under each of the two losses."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from receiver.worker.conceal.lanes import LANES
from tools.fit.samples import VISIBLE_ERROR, Samples

Layers = list[np.ndarray]
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]  # outputs to the loss and its gradient
Batches = Callable[[np.random.Generator], Iterator[tuple[np.ndarray, Loss]]]

_RATE, _DECAY = 4e-3, 0.03
_AVAILABLE = np.s_[:, 3 * LANES : 4 * LANES]


def forward(layers: Layers, inputs: np.ndarray) -> list[np.ndarray]:
    values = [inputs]
    for layer in layers:
        sums = values[-1] @ layer[:-1] + layer[-1]
        values.append(sums if layer is layers[-1] else np.maximum(sums, 0))
    return values


def _gradients(layers: Layers, values: list[np.ndarray], gradient: np.ndarray) -> Layers:
    gradients = []
    for layer, inputs in zip(layers[::-1], values[-2::-1], strict=True):
        gradients.append(np.vstack([inputs.T @ gradient, gradient.sum(axis=0)]))
        if layer is not layers[0]:
            gradient = gradient @ layer[:-1].T * (inputs > 0)
    return gradients[::-1]


def mean_loss(layers: Layers, batches: Batches) -> float:
    return float(np.mean([loss(forward(layers, inputs)[-1])[0] for inputs, loss in batches(np.random.default_rng(0))]))


def fit(widths: tuple[int, ...], batches: Batches, epochs: int) -> Layers:
    random = np.random.default_rng(0)
    layers = [random.normal(0, a**-0.5, (a + 1, b)).astype(np.float32) for a, b in itertools.pairwise(widths)]
    layers[-1] *= 0.05
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    step = 0
    for epoch in range(epochs):
        for inputs, loss in batches(random):
            step += 1
            rate = np.float32(_RATE * min(step / 300, 1) * (1 + np.cos(np.pi * epoch / epochs)) / 2)
            values = forward(layers, inputs)
            gradients = _gradients(layers, values, loss(values[-1])[1].astype(np.float32))
            for layer, gradient, mean, square in zip(layers, gradients, means, squares, strict=True):
                mean += 0.1 * (gradient - mean)
                square += 0.005 * (gradient * gradient - square)
                layer -= rate * (mean / (np.sqrt(square) + 1e-7) + _DECAY * layer)
    return layers


def fusion_batches(samples: Samples, size: int = 512) -> Batches:
    """The loss is the squared error of the weighted mean, as it bears on each picture's PSNR."""
    features, products = np.concatenate(samples.fusion_features), np.concatenate(samples.fusion_products)
    scale = len(features) / len(samples.fusion_features) / size

    def batches(random: np.random.Generator) -> Iterator[tuple[np.ndarray, Loss]]:
        for chosen in np.array_split(random.permutation(len(features)), len(features) // size):
            inputs = features[chosen]

            def loss(
                outputs: np.ndarray, inputs: np.ndarray = inputs, chosen: np.ndarray = chosen
            ) -> tuple[float, np.ndarray]:
                outputs = outputs + 1e4 * (inputs[_AVAILABLE] - 1)
                weights = np.exp(np.maximum(outputs - outputs.max(axis=1, keepdims=True), -30))
                weights /= weights.sum(axis=1, keepdims=True)
                slopes = np.einsum("nij,nj->ni", products[chosen], weights) * np.float32(scale)
                errors = (weights * slopes).sum(axis=1, keepdims=True)
                return float(errors.sum()), 2 * weights * (slopes - errors)

            yield inputs, loss

    return batches


def _onset_loss(outputs: np.ndarray, errors: list[np.ndarray]) -> tuple[float, np.ndarray]:
    """The cross-entropy of the onset, and of each macroblock's being damaged."""
    gradient, total, at = np.zeros_like(outputs), 0.0, 0
    for each in errors:
        rows, damaged = np.s_[at : at + len(each) + 1], np.append(each > VISIBLE_ERROR, True)
        first, scores = int(np.argmax(damaged)), outputs[rows]
        odds = np.cumsum(scores[::-1, 0])[::-1] + scores[:, 1]
        chances = np.exp(np.maximum(odds - odds.max(), -30))
        total -= odds[first] - odds.max() - np.log(chances.sum())
        chances /= chances.sum()
        chances[first] -= 1
        gradient[rows, 0], gradient[rows, 1] = np.cumsum(chances), chances
        gradient[rows, 2] = ((1 + np.tanh(scores[:, 2] / 2)) / 2 - damaged) / 10
        at = rows.stop
    return total / len(errors), gradient / len(errors)


def onset_batches(samples: Samples, size: int = 32) -> Batches:
    def batches(random: np.random.Generator) -> Iterator[tuple[np.ndarray, Loss]]:
        count = len(samples.onset_errors)
        for chosen in np.array_split(random.permutation(count), count // size):
            errors = [samples.onset_errors[at] for at in chosen]
            inputs = np.concatenate([samples.onset_features[at] for at in chosen])
            yield inputs, lambda outputs, errors=errors: _onset_loss(outputs, errors)

    return batches
