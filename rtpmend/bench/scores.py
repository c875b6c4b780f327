"""How close a picture's luma is to another's."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, cast

import av
import numpy as np
from numpy.typing import NDArray

Plane = NDArray[np.uint8]
Array = NDArray[Any]

MAX_PSNR = 75.0  # dB, as in the thesis; equal pictures would otherwise make a mean infinite


def decibels(mean_squared_error: float) -> float:
    return min(10 * math.log10(255**2 / mean_squared_error), MAX_PSNR) if mean_squared_error else MAX_PSNR


def psnr(picture: Plane, original: Plane) -> float:
    difference = picture.astype(np.int16) - original
    return decibels(float(np.square(difference, dtype=np.int32).sum()) / picture.size)


def block_means(values: Array, size: int = 16) -> Array:
    rows, columns = values.shape[0] // size, values.shape[1] // size
    return np.asarray(values.reshape(rows, size, -1).sum(axis=1).reshape(rows, columns, size).sum(axis=2) / size**2)


def block_errors(picture: Plane, original: Plane) -> Array:
    """The mean squared error of each macroblock."""
    return block_means(np.square(picture.astype(np.int32) - original))


def ssims(pictures: Iterable[Plane], originals: Iterable[Plane]) -> list[float]:
    """By FFmpeg's filter: windows of 8x8, four pixels apart."""
    graph = av.filter.Graph()
    values = []
    inputs: list[av.filter.context.FilterContext] = []
    for index, pair in enumerate(zip(pictures, originals, strict=True)):
        if not inputs:
            height, width = pair[0].shape
            inputs = [graph.add_buffer(width=width, height=height, format="gray", time_base=Fraction(1)) for _ in pair]
            meter = graph.add("ssim")
            for number, each in enumerate(inputs):
                each.link_to(meter, 0, number)
            meter.link_to(graph.add("buffersink"))
            graph.configure()
        for each, plane in zip(inputs, pair, strict=True):
            frame = av.VideoFrame.from_ndarray(plane, format="gray")
            frame.pts = index
            each.push(frame)
        values.append(float(cast(av.VideoFrame, graph.pull()).metadata["lavfi.ssim.Y"]))
    return values


def luma(i420: Plane) -> Plane:
    return i420[: i420.shape[0] * 2 // 3]
