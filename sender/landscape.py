"""The ground of the generated scene: farmland from above, with a river, a road, villages and woods. It tiles."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.floating[Any]]

WIDTH, HEIGHT = 1920, 960
SHADOW = (0.8, 0.6)  # where a shadow falls, for each unit of height
_TURN = 2 * np.pi / WIDTH
_CROPS = np.array(
    [
        (104, 142, 58), (126, 158, 66), (84, 124, 56), (206, 178, 98), (188, 160, 92), (142, 108, 74),
        (152, 168, 76), (112, 150, 72), (222, 200, 70), (96, 134, 62), (136, 122, 168), (170, 142, 96),
    ],
    np.float32,
)  # fmt: skip
_ROOFS = ((188, 88, 60), (168, 72, 54), (206, 118, 76), (104, 108, 120), (214, 208, 196))
_FIELD_ROWS = 10
_FIELDS_A_ROW = 14


def road_y(x: Any) -> Any:
    return 480 + 95 * np.sin(_TURN * x + 0.4) + 30 * np.sin(3 * _TURN * x)


def river_y(x: Any) -> Any:
    return 490 - 55 * np.sin(_TURN * x + 0.2) + 44 * np.sin(4 * _TURN * x + 1) + 9 * np.sin(9 * _TURN * x)


def noise(random: np.random.Generator, grain: int, shape: tuple[int, int] = (HEIGHT, WIDTH)) -> Field:
    """Smooth noise that tiles, of about unit spread, with features of `grain` pixels."""
    field = random.standard_normal((shape[0] // grain, shape[1] // grain), np.float32)
    for axis in (1, 0):
        position = np.arange(shape[axis], dtype=np.float32) * (field.shape[axis] / shape[axis])
        cell = position.astype(int)
        part = position % 1
        weight = np.expand_dims(part * part * (3 - 2 * part), 1 - axis)
        before = field.take(cell, axis)
        field = before + weight * (field.take(cell + 1, axis, mode="wrap") - before)
    return field


def _cover(image: Field, colour: Any, alpha: Field) -> None:
    image += np.clip(alpha, 0, 1)[..., None] * (np.asarray(colour, np.float32) - image)


def _fields(random: np.random.Generator, x: Field, y: Field) -> tuple[Field, Field]:
    """The crops, and each pixel's distance to its field's edge."""
    across = y + 60 * np.sin(_TURN * x + 0.9) + 9 * noise(random, 240)
    along = x + 50 * np.sin(2 * np.pi / HEIGHT * y) + 9 * noise(random, 240)
    row_height = HEIGHT // _FIELD_ROWS
    row, down = np.divmod(across.astype(np.int32) + HEIGHT, row_height)
    row %= _FIELD_ROWS
    steps = random.uniform(0.45, 1.55, (_FIELD_ROWS, _FIELDS_A_ROW)).cumsum(axis=1)
    columns = np.arange(WIDTH)
    number = np.empty((_FIELD_ROWS, WIDTH), np.int32)
    to_hedge = np.empty((_FIELD_ROWS, WIDTH), np.float32)
    for index, hedges in enumerate(steps / steps[:, -1:] * WIDTH):
        shifted = (columns + random.integers(WIDTH)) % WIDTH
        number[index] = index * _FIELDS_A_ROW + np.searchsorted(hedges, shifted)
        to_hedge[index] = np.abs(shifted[:, None] - np.append(hedges, 0)).min(axis=1)
    at = row * WIDTH + along.astype(np.int32) % WIDTH
    field = number.take(at)
    count = number.max() + 1
    edge = np.minimum(to_hedge.take(at), np.minimum(down, row_height - down).astype(np.float32))

    colours = (_CROPS[random.integers(len(_CROPS), size=count)] * random.uniform(0.92, 1.08, (count, 1))).astype("f4")
    furrows = np.sin(np.where((random.random(count) < 0.5).take(field), across, along) * (2 * np.pi / 6))
    light = 1 + furrows * random.choice(np.array([0, 0.03, 0.07], "f4"), count).take(field)
    light += 0.045 * noise(random, 60) + 0.025 * noise(random, 12) + 0.025 * noise(random, 3)
    image = colours.take(field, axis=0) * light[..., None]
    _cover(image, (62, 92, 46), 0.9 - edge / 3)
    return image, edge


def _patch(image: Field, x: int, y: int, reach: int) -> tuple[Field, Field, Field]:
    """A square of the image, and its pixels' offsets from the middle."""
    offsets = np.arange(-reach, reach + 1, dtype=np.float32)
    return image[y - reach : y + reach + 1, x - reach : x + reach + 1], offsets[None, :], offsets[:, None]


def _house(random: np.random.Generator, image: Field, x: int, y: int) -> None:
    patch, dx, dy = _patch(image, x, y, 24)
    angle = np.arctan(road_y(x + 0.5) - road_y(x - 0.5)) + np.pi / 2 * random.integers(2)
    length = random.uniform(8, 12)
    width = random.uniform(5, 7)

    def inside(dx: Field, dy: Field) -> tuple[Field, Field]:
        along = dx * np.cos(angle) + dy * np.sin(angle)
        across = dy * np.cos(angle) - dx * np.sin(angle)
        return np.minimum(length - abs(along), width - abs(across)) + 0.5, across

    roof, across = inside(dx, dy)
    _cover(patch, (120, 152, 80), (roof + 8) / 3)
    _cover(patch, (20, 30, 30), 0.55 * np.clip(inside(dx - 4 * SHADOW[0], dy - 4 * SHADOW[1])[0], 0, 1))
    slope = 0.95 - 0.17 * np.clip(across * 2, -1, 1) * np.sign(np.cos(angle) * SHADOW[1] - np.sin(angle) * SHADOW[0])
    _cover(patch, np.multiply.outer(slope, _ROOFS[random.integers(len(_ROOFS))]), roof)


def _trees(random: np.random.Generator, image: Field, chance: Field) -> None:
    reach = 14
    kinds = []
    for _ in range(24):
        _, dx, dy = _patch(image, reach, reach, reach)
        radius = random.uniform(3.5, 7.5)
        leaves = noise(random, 2, (2 * reach + 1,) * 2)
        crown = np.clip(radius - np.hypot(dx, dy) + 0.8 * leaves, 0, 1)[..., None]
        shadow = np.clip((radius - np.hypot(dx - 4 * SHADOW[0], dy - 4 * SHADOW[1])) / 2, 0, 0.5)[..., None]
        light = 1 - 0.38 * (dx * SHADOW[0] + dy * SHADOW[1]) / radius + 0.13 * leaves
        colour = np.array((52, 96, 44)) + random.random() ** 2 * np.array((62, 30, 0))
        kinds.append((((1 - shadow) * (1 - crown)).astype("f4"), (crown * light[..., None] * colour).astype("f4")))
    spots = random.integers(reach, (WIDTH - reach, HEIGHT - reach), (36_000, 2))
    for x, y in spots[random.random(len(spots)) < chance[spots[:, 1], spots[:, 0]]].tolist():
        patch = image[y - reach : y + reach + 1, x - reach : x + reach + 1]
        kept, added = kinds[(x + 7 * y) % len(kinds)]
        patch *= kept
        patch += added


def paint(seed: int = 4) -> NDArray[np.uint8]:
    """RGB, as (HEIGHT, WIDTH, 3)."""
    random = np.random.default_rng(seed)
    x, y = np.arange(WIDTH, dtype=np.float32)[None, :], np.arange(HEIGHT, dtype=np.float32)[:, None]
    image, to_hedge = _fields(random, x, y)

    def beside(course: Any) -> Field:
        distance: Field = (y - course(x)) / np.hypot(1, course(x + 0.5) - course(x - 0.5))
        return distance

    road = beside(road_y)
    ripple = noise(random, 4)
    to_road = abs(road)
    to_water = abs(beside(river_y)) - 19 + 2.2 * noise(random, 40)
    woods = noise(random, 160) + 0.3 * noise(random, 40) - 0.75
    woods -= 3 * np.clip(1 - np.minimum(x, WIDTH - x) / 90, 0, 1)  # no tree is drawn across the seam
    _cover(image, (44, 72, 40), woods * 12)

    valley = slice(300, 680)  # the rows that the river and the road run through
    ground = image[valley]
    water = to_water[valley]
    tarmac = to_road[valley]
    grain = ripple[valley, :, None]
    _cover(ground, np.array((98, 140, 66), "f4") + 4 * grain, (20 - water) / 5)
    _cover(ground, np.array((198, 188, 146), "f4") + 5 * grain, (3.5 - water) / 2)
    _cover(ground, (88, 150, 150), -water)
    _cover(ground, np.array((38, 98, 134), "f4") + 3.5 * grain, -water / 13)
    _cover(ground, (16, 36, 48), 0.5 * np.clip(11 - abs(road[valley] - 6), 0, 1) * (water < 2))  # under a bridge
    _cover(ground, (176, 172, 154), 11.5 - tarmac)
    _cover(ground, np.array((84, 86, 92), "f4") + 2 * grain, 9.5 - tarmac)
    _cover(ground, (232, 230, 216), np.clip(1.1 - tarmac, 0, 1) * (x % 20 < 10))

    village = np.sin(3 * _TURN * x + 2) > 0.35
    chance = np.maximum(np.clip(woods * 12, 0, 1), 0.55 * (to_hedge < 2.5) * (noise(random, 80) > 0))
    chance = np.maximum(chance, 0.22 * (to_water < 20)) * (to_water > 7) * (to_road > 17)
    for column in range(30, WIDTH - 30, 30):
        for offset in (-60, -29, 29, 60):
            row = round(road_y(column) + offset + random.uniform(-3, 3))
            if village[0, column] and to_water[row, column] > 20 and random.random() < 1.2 - abs(offset) / 80:
                _house(random, image, column, row)
                chance[row - 16 : row + 16, column - 16 : column + 16] = 0
    _trees(random, image, chance)
    return np.clip(image, 0, 255).astype(np.uint8)
