"""Small fully connected networks, whose weights tools/fit writes. Layers are whole multiples of 16 wide."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.arrays import Floats, aligned
from receiver.worker.conceal.lanes import LANES, fill, greater, load, store
from wire.jit import inlined, routine


class Network(NamedTuple):
    """Each layer is (inputs + 1, outputs), with the biases as its last row."""

    first: Floats
    second: Floats
    last: Floats
    hidden: Floats  # work space: a row for each hidden layer


def weights_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.json")


def from_layers(layers: list[Floats]) -> Network:
    first, second, last = (aligned(layer) for layer in layers)
    return Network(first, second, last, np.zeros((2, max(first.shape[1], second.shape[1])), np.float32))


def read(name: str) -> Network:
    return from_layers([np.array(layer, np.float32) for layer in json.loads(weights_path(name).read_text())["layers"]])


@inlined
def _layer(weights: Floats, inputs: Floats, input_row: int, outputs: Floats, output_row: int, floor: float) -> None:
    """The number of inputs is a multiple of four."""
    count, values = weights.shape[0] - 1, inputs[input_row]
    for at in range(0, weights.shape[1], LANES):
        a, b, c, d = load(weights, count, at), fill(0), fill(0), fill(0)  # sums that do not wait on each other
        for index in range(0, count, 4):
            a = a + load(weights, index, at) * values[index]
            b = b + load(weights, index + 1, at) * values[index + 1]
            c = c + load(weights, index + 2, at) * values[index + 2]
            d = d + load(weights, index + 3, at) * values[index + 3]
        store(outputs, output_row, at, greater(a + b + c + d, floor))


@routine
def evaluate(network: Network, inputs: Floats, input_row: int, outputs: Floats, output_row: int) -> None:
    _layer(network.first, inputs, input_row, network.hidden, 0, 0.0)
    _layer(network.second, network.hidden, 0, network.hidden, 1, 0.0)
    _layer(network.last, network.hidden, 1, outputs, output_row, -1e9)
