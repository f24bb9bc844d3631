"""Synthetic contour maps, and their cuts by SciPy."""

import numpy as np
from scipy import ndimage

MEASURES = ("epr", "balanced_epr", "pri", "voi", "covering")


def scipy_cut(ucm2, threshold):
    return ndimage.label(ucm2 <= threshold, np.ones((3, 3)))[0][1::2, 1::2]


def random_contours(kind, rng, height, width):
    ucm2 = rng.random((2 * height + 1, 2 * width + 1)) ** 0.5
    if kind == "ties":  # values on the thresholds themselves
        return np.round(ucm2, 1)
    if kind == "wide":
        return np.where(ucm2 > 0.97, np.inf, 2 * ucm2 - 0.8)
    if kind == "closed":  # pixels are free, and corners as strong as their strongest edge
        ucm2[1::2, 1::2] = ucm2[::2, ::2] = 0
        ucm2[::2, ::2] = ndimage.maximum_filter(ucm2, 3)[::2, ::2]
    return np.asfortranarray(ucm2)
