"""A concealment function to start from; docs/api.md describes its arguments.

rtpmend receive --input flight.pcap --output flight.y4m --conceal examples/median_motion.py:conceal
"""

import numpy as np


def conceal(picture, reference, suspect, motion):
    """Fills each suspect macroblock from the reference, moved by the median of the vectors in and round it."""
    for row, column in np.argwhere(suspect):
        near = motion[max(2 * row - 1, 0) : 2 * row + 3, max(2 * column - 1, 0) : 2 * column + 3].reshape(-1, 2)
        known = near[~np.isnan(near[:, 0])]
        across, down = np.median(known, axis=0) if len(known) else (0, 0)
        for plane, before, size in zip(picture, reference, (16, 8, 8), strict=True):
            top, left = size * row, size * column
            y = np.clip(top + round(down * size / 16), 0, before.shape[0] - size)
            x = np.clip(left + round(across * size / 16), 0, before.shape[1] - size)
            plane[top : top + size, left : left + size] = before[y : y + size, x : x + size]
    return picture
