"""Black borders, which stay where they are while the scene moves.

A vector that points at one, or past the picture's edge, would smear it over the scene. In a picture that is wholly
made up nothing else can show that, and later pictures carry the dark patch along until the next keyframe.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.worker.conceal.arrays import Bytes, Picture

_BLACK = 48  # the mean of a line, at most; video black is 16, and scaling mixes some of the scene in
_STEP = 24  # by which the scene beside it must be brighter
_BLUR = 2  # lines between the two
_BESIDE = 8  # lines next to a border, in which a smear shows
_REACH = 32
_DARKER = 12  # on average, than they were
_MAX_SHARE = 4  # a border takes up less than one part in so many


class Borders(NamedTuple):
    """In luma lines, each an even number."""

    top: int
    bottom: int
    left: int
    right: int


def _depth(lines: Bytes) -> int:
    """Of the border that the first rows make."""
    if (edge := float(lines[0].mean())) > _BLACK:
        return 0
    means = lines[: len(lines) // _MAX_SHARE, ::4].mean(axis=1)
    depth = int((means > _BLACK).argmax()) + _BLUR
    is_border = _BLUR < depth < len(means) and means[depth] > edge + _STEP
    return depth + depth % 2 if is_border else 0


def find(picture: Picture) -> Borders | None:
    borders = Borders(*map(_depth, _views(picture.luma, picture.width)))
    return borders if any(borders) else None


def smeared(picture: Picture, past: Picture) -> Borders | None:
    """Those borders of `past` that have darkened the scene beside them in `picture`."""
    if (borders := find(past)) is None:
        return None
    depths = []
    for now, before, depth in zip(
        _views(picture.luma, picture.width), _views(past.luma, past.width), borders, strict=True
    ):
        depths.append(depth if depth and _is_darker(now[depth:], before[depth:]) else 0)
    return Borders(*depths) if any(depths) else None


def _is_darker(now: Bytes, before: Bytes) -> bool:
    """All over just beside the border, or in a stripe where fast motion has carried it."""
    if now[:_BESIDE].mean() < before[:_BESIDE].mean() - _DARKER:
        return True
    return bool(now[:_REACH].mean(axis=1).min() < before[:_REACH].mean(axis=1).min() - _DARKER)


def _views(plane: Bytes, width: int) -> tuple[Bytes, ...]:
    """For each side, in the order of `Borders`: a view whose first rows lie along it."""
    visible = plane[:, :width]
    return visible, visible[::-1], visible.T, visible.T[::-1]


def _sides(picture: Picture, borders: Borders) -> list[tuple[Bytes, int]]:
    """For each plane and side: a view whose first rows are the border, and how many they are."""
    sides = []
    for plane, scale in zip(picture[:3], (1, 2, 2), strict=True):
        views = _views(plane, picture.width // scale)
        sides += [(view, depth // scale) for view, depth in zip(views, borders, strict=True) if depth]
    return sides


def without(picture: Picture, borders: Borders) -> Picture:
    """A copy in which the scene reaches to the edges."""
    copy = picture._replace(luma=picture.luma.copy(), cb=picture.cb.copy(), cr=picture.cr.copy())
    for view, depth in _sides(copy, borders):
        view[:depth] = view[depth]
    return copy


def restore(picture: Picture, source: Picture, borders: Borders) -> None:
    for (view, depth), (original, _) in zip(_sides(picture, borders), _sides(source, borders), strict=True):
        view[:depth] = original[:depth]
