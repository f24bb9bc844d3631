"""Photographs, label maps and lost score as (h, w, 3) RGB arrays, all at one size for display."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch.nn.functional import interpolate

# A light orange and a dark blue stay apart for colour-blind readers.
MERGED, SPLIT, BOTH = (0.90, 0.55, 0.0), (0.0, 0.40, 0.70), (0.08, 0.06, 0.10)
# A pixel is fully coloured when it loses this much of an average pixel's votes.
_FULL_LOSS = 0.5

_LONG_SIDE = 560
# The share of a photograph that is clipped at each end. A few hot pixels would leave a scan black.
_OUTLIERS = 0.002
# Pale, so that they never compete with the heat map. Outlines tell the regions apart without them.
_PALETTE = bytes.fromhex("e4eef0 a9c9b4 dfe6b8 f5e9a6 e3c6cf b394b0 8f9a9e c2b49a 7fae9b c9c4e4 f1ddd0")
# Half a level up: matplotlib truncates after resampling, which would fill flat colours with noise.
_FILLS = (np.frombuffer(_PALETTE, np.uint8).reshape(-1, 3) + 0.5) / 255


def resized(maps: np.ndarray) -> np.ndarray:
    """(..., H, W) maps at the display's size, by nearest neighbour."""
    rows, columns = map(_centres, maps.shape[-2:], _display_size(maps.shape[-2:]))
    return maps[..., rows[:, None], columns]


def _display_size(size: Sequence[int]) -> list[int]:
    return [max(1, round(side * (_LONG_SIDE / max(size)))) for side in size]


def _centres(size: int, samples: int) -> np.ndarray:
    return (2 * np.arange(samples) + 1) * size // (2 * samples)


def photograph(pixels: np.ndarray) -> np.ndarray:
    """(H, W, 1) greys or (H, W, 3) colours of any range, stretched from black to white."""
    values = pixels.astype(np.float32)
    finite = values[np.isfinite(values)]
    darkest, low, high, brightest = np.quantile(finite if finite.size else 0, [0, _OUTLIERS, 1 - _OUTLIERS, 1])
    if low == high:
        low, high = darkest, brightest
    channels = torch.from_numpy(np.nan_to_num(((values - low) / (high - low or 1)).clip(0, 1))).permute(2, 0, 1)
    shown = interpolate(channels[None], _display_size(pixels.shape[:2]), mode="bilinear", antialias=True)[0]
    return shown.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy()


def regions(labels: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each label in the colour of its place among the sorted labels that are `present`."""
    return _FILLS[np.searchsorted(present, labels) % len(_FILLS)]


def heat(density: np.ndarray, steps: tuple[int, int], labels: np.ndarray) -> np.ndarray:
    """Colour a (2, H, W) disagreement map, given in units of an average pixel's votes.

    The sampling leaves two patterns, which are smoothed away: a checkerboard, and echoes of every thin
    region at each (y, x) step. The latter are averaged only inside the regions of the resized `labels`.
    """
    for axis in (1, 2):
        density = ndimage.convolve1d(density, [0.25, 0.5, 0.25], axis=axis, mode="mirror")
    shown = resized(density)
    for axis, step in enumerate(steps, 1):
        reach = round(step / 2 * shown.shape[axis] / density.shape[axis])
        shown = _mean_inside_regions(shown, labels, axis, reach)
    merged, split = np.clip(shown / _FULL_LOSS, 0, 1)[..., None]
    return (1 - split) * (1 - merged + merged * MERGED) + split * ((1 - merged) * SPLIT + merged * BOTH)


def _mean_inside_regions(values: np.ndarray, labels: np.ndarray, axis: int, reach: int) -> np.ndarray:
    """Average over the pixels, up to `reach` away along `axis`, that all (n, h, w) `labels` put together."""
    values, labels = values.swapaxes(1, axis), labels.swapaxes(1, axis)
    total, count = values.copy(), np.ones_like(values[0])
    for shift in range(1, min(reach + 1, len(count))):
        ends = slice(shift, None), slice(-shift)
        together = (labels[:, ends[0]] == labels[:, ends[1]]).all(0)
        for here, there in (ends, ends[::-1]):
            total[:, here] += together * values[:, there]
            count[here] += together
    return (total / count).swapaxes(1, axis)


def outlined(picture: np.ndarray, labels: np.ndarray, strength: float) -> np.ndarray:
    """`picture`, darkened along the borders between labels."""
    border = np.zeros(labels.shape, bool)
    border[1:] |= labels[1:] != labels[:-1]
    border[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return picture * (1 - strength * border[..., None])


def hatched(picture: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """`picture`, with grey stripes over `mask`."""
    stripes = np.where(np.indices(mask.shape).sum(0) % 8 < 2, 0.55, 1.0)
    return np.where(mask[..., None], stripes[..., None], picture)
