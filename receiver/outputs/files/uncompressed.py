"""Uncompressed video: bare planes, and Y4M."""

from __future__ import annotations

import logging
import re
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.frame import Frame
from receiver.outputs.files.false_start import FalseStart, note_new_start
from receiver.outputs.files.output_file import OutputFile
from wire.errors import UnsupportedError

log = logging.getLogger(__name__)

Layout = tuple[int, int, str]


def layout(frame: Frame) -> Layout:
    """Width, height and pixel format. FFmpeg's `yuvj` formats differ from `yuv` in their range alone."""
    return frame.width, frame.height, frame.pixel_format.replace("yuvj", "yuv")


def _samples(planes: tuple[NDArray[Any], ...]) -> list[memoryview]:
    return [np.ascontiguousarray(plane).data for plane in planes]


def _ratio(value: Fraction | None) -> str:
    return f"{value.numerator}:{value.denominator}" if value else "0:0"


def _colour_space(pixel_format: str) -> str | None:
    """Y4M's name for a pixel format. H.264 sites 4:2:0 chroma as MPEG-2 does."""
    if match := re.fullmatch(r"gray(?:(\d+)le)?", pixel_format):
        return f"mono{match[1] or ''}"
    if match := re.fullmatch(r"yuv(420|422|444)p(?:(\d+)le)?", pixel_format):
        return f"{match[1]}p{match[2]}" if match[2] else match[1].replace("420", "420mpeg2")
    return None


class YuvSink:
    """Each frame at its own size and in its own pixel format."""

    def __init__(self, file: OutputFile) -> None:
        self._file = file

    def write(self, frame: Frame) -> None:
        self._file.append(*_samples(frame.planes))

    def close(self) -> None:
        self._file.close()


class Y4mSink:
    """The format cannot change size or pixel format, so later frames are converted to those of the first."""

    def __init__(self, file: OutputFile) -> None:
        self._file = file
        self._layout: Layout = (0, 0, "")
        self._full_range = False
        self._warned = False
        self._false_start = FalseStart()
        self._frames = 0

    def write(self, frame: Frame) -> None:
        if self._false_start.ends_with(layout(frame), frame.time, frame._may_be_noise) and self._file.can_begin_again:
            self._begin_again(frame)
        self._append(frame)
        self._frames += 1

    def _begin_again(self, frame: Frame) -> None:
        """Copies of the frame stand in for those before it, so that each keeps its number."""
        note_new_start(self._file.path, frame.width, frame.height)
        self._file.begin_again()
        for _ in range(self._frames):
            self._append(frame)

    def _append(self, frame: Frame) -> None:
        header = b"" if self._file.size else self._start(frame)
        planes = frame.planes if layout(frame) == self._layout else self._converted(frame)
        self._file.append(header + b"FRAME\n", *_samples(planes))

    def _start(self, frame: Frame) -> bytes:
        width, height, pixel_format = layout(frame)
        pixel_format = pixel_format.replace("gbrp", "yuv444p")  # Y4M has no RGB
        colour_space = _colour_space(pixel_format)
        if colour_space is None:
            raise UnsupportedError(f"Y4M cannot hold {frame.pixel_format} video: write FILE.yuv instead")
        self._layout = (width, height, pixel_format)
        self._full_range = frame.full_range
        return (
            f"YUV4MPEG2 W{width} H{height} F{_ratio(frame.rate)} Ip A{_ratio(frame.aspect)} C{colour_space}"
            f" XCOLORRANGE={'FULL' if frame.full_range else 'LIMITED'}\n"
        ).encode()

    def _converted(self, frame: Frame) -> tuple[NDArray[Any], ...]:
        from receiver.outputs import pictures  # loads FFmpeg, which most runs can do without

        if not self._warned:
            self._warned = True
            log.warning(
                "frame %d is %dx%d %s, and Y4M cannot change: converting to %dx%d %s (FILE.yuv keeps every size)",
                frame.index,
                *layout(frame),
                *self._layout,
            )
        return pictures.planes_of(pictures.convert(frame, *self._layout, full_range=self._full_range))

    def close(self) -> None:
        self._file.close()
