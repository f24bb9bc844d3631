"""The synthetic scene of `epr demo`: a house and a tree in front of a hill."""

import numpy as np
import torch

from epr_torch._cli.work.reading import Image
from epr_torch._options import Options

_HEIGHT, _WIDTH = 240, 360
_SKY, _HILL, _MEADOW, _SUN, _WALL, _ROOF, _DOOR, _TRUNK, _CROWN, _SHADOW = range(10)


def images(options: Options) -> dict[str, Image]:
    """Each prediction against the annotations, by name."""
    target = torch.from_numpy(annotations())[:, None]
    return {name: Image(torch.from_numpy(pred)[None], target, options) for name, pred in predictions().items()}


def annotations() -> np.ndarray:
    """Three (H, W) maps that differ as people's do: a little in their outlines, and in their detail."""
    return np.stack(
        [
            _draw(hand=0),
            _merge(_draw(hand=1), (_WALL, _DOOR)),
            _merge(_draw(hand=2), (_WALL, _DOOR, _ROOF), (_CROWN, _TRUNK)),
        ]
    )


def predictions() -> dict[str, np.ndarray]:
    """Four (H, W) maps by name. The good one misses the sun, and takes a shadow for a region."""
    scene = _draw(hand=3)
    y, x = np.indices(scene.shape)
    shadow = (scene == _MEADOW) & (np.hypot((y - 208) / 17, (x - 268) / 62) < 1)
    return {
        "good": np.where(shadow, _SHADOW, _merge(scene, (_SKY, _SUN), (_WALL, _DOOR))),
        "over-segmented": scene + 10 * (y // 80 * 10 + x // 90),
        "under-segmented": _merge(scene, (_SKY, _SUN), (_HILL, _MEADOW, _WALL, _ROOF, _DOOR, _TRUNK, _CROWN)),
        "trivial": np.zeros_like(scene),
    }


def _draw(hand: int) -> np.ndarray:
    """The scene in full detail. Each `hand` wobbles in its own way."""
    rows, columns = np.indices((_HEIGHT, _WIDTH))
    y = rows + 1.5 * np.sin(columns / 17 + 2 * hand)
    x = columns + 1.5 * np.sin(rows / 13 + 3 * hand)
    back_to_front = {
        _SUN: np.hypot(y - 42, x - 185) < 27,
        _HILL: y > 112 + 16 * np.sin(x / 55 + 1),
        _MEADOW: y > 168 - 6 * np.sin(x / 80),
        _WALL: (abs(y - 162) < 36) & (abs(x - 92) < 48),
        _ROOF: (y < 128) & (y > 76 + 0.85 * abs(x - 92)),
        _DOOR: (abs(y - 177) < 21) & (abs(x - 104) < 12),
        _TRUNK: (abs(y - 165) < 40) & (abs(x - 282) < 8),
        _CROWN: np.hypot(y - 98, x - 282) < 46,
    }
    labels = np.full((_HEIGHT, _WIDTH), _SKY, np.int64)
    for label, mask in back_to_front.items():
        labels[mask] = label
    return labels


def _merge(labels: np.ndarray, *groups: tuple[int, ...]) -> np.ndarray:
    """Give all labels of a group its first."""
    for group in groups:
        labels = np.where(np.isin(labels, group), group[0], labels)
    return labels
