"""Small fully connected networks, whose weights tools/fit writes. Layers are whole multiples of 16 wide."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.arrays import Floats
from receiver.worker.conceal.lanes import LANES, greater, load, store
from wire.jit import inlined, kernel, routine


class Network(NamedTuple):
    """Each layer is (inputs + 1, outputs), with the biases as its last row."""

    first: Floats
    second: Floats
    last: Floats
    hidden: Floats  # work space: a row for each hidden layer


def weights_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.json")


def from_layers(layers: list[Floats]) -> Network:
    first, second, last = (np.ascontiguousarray(layer, np.float32) for layer in layers)
    return Network(first, second, last, np.zeros((2, max(first.shape[1], second.shape[1])), np.float32))


def read(name: str) -> Network:
    return from_layers([np.array(layer, np.float32) for layer in json.loads(weights_path(name).read_text())["layers"]])


@inlined
def _layer(weights: Floats, inputs: Floats, input_row: int, outputs: Floats, output_row: int, floor: float) -> None:
    count = weights.shape[0] - 1
    for at in range(0, weights.shape[1], LANES):
        even, odd = load(weights, count, at), load(weights, count, at) * 0  # two sums, which do not wait on each other
        for index in range(0, count, 2):
            even = even + load(weights, index, at) * inputs[input_row, index]
            odd = odd + load(weights, index + 1, at) * inputs[input_row, index + 1]
        store(outputs, output_row, at, greater(even + odd, floor))


@routine
def evaluate(network: Network, inputs: Floats, input_row: int, outputs: Floats, output_row: int) -> None:
    _layer(network.first, inputs, input_row, network.hidden, 0, 0.0)
    _layer(network.second, network.hidden, 0, network.hidden, 1, 0.0)
    _layer(network.last, network.hidden, 1, outputs, output_row, -1e9)


@kernel
def _evaluate_rows(network: Network, inputs: Floats, outputs: Floats) -> None:
    for row in range(len(inputs)):
        evaluate(network, inputs, row, outputs, row)


def evaluate_rows(network: Network, inputs: Floats) -> Floats:
    outputs = np.empty((len(inputs), network.last.shape[1]), np.float32)
    _evaluate_rows(network, inputs, outputs)
    return outputs
