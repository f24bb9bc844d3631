"""The synthetic scene of `epr demo`: a house and a tree in front of a hill."""

from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import interpolate

from epr_torch._cli.work.reading import Image
from epr_torch._options import Options

_HEIGHT, _WIDTH = 240, 360
_SKY, _HILL, _MEADOW, _SUN, _WALL, _ROOF, _DOOR, _TRUNK, _CROWN, _SHADOW = range(10)
_NAMES = ("sky", "hill", "meadow", "sun", "wall", "roof", "door", "trunk", "crown")
_COLOURS = np.frombuffer(
    bytes.fromhex("9cc4e8 6f9a5c 9cbc62 f8e070 e6d8bc a8503c 5c4030 6c5038 34683c"), np.uint8
).reshape(-1, 3)
_VIEWS = 24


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


def write_study(folder: Path) -> list[str]:
    """Save views of the scene with two models' predictions, and give the arguments that compare those."""
    random = np.random.default_rng(0)
    for i in range(_VIEWS):
        view = random.uniform(0.75, 1.3), random.uniform(-25, 25), random.uniform(-70, 50)
        target = _draw(0, view)
        maps = {
            "photographs": np.clip(_COLOURS[target] + 14 * _noise(random, 3)[..., None], 0, 255),
            "first annotator": target,
            "second annotator": _draw(0.15, view),
            "coarse": _coarse(_draw(2, view), random),
            "detailed": _detailed(_draw(3, view), random),
        }
        for name, pixels in maps.items():
            (folder / name).mkdir(exist_ok=True)
            np.save(folder / name / f"view{i:02}.npy", pixels.astype(np.uint8))
    (folder / "classes").write_text("\n".join(_NAMES))
    words = ["coarse", "detailed", "--target", "first annotator", "second annotator"]
    words += ["--images", "photographs", "--class-names", "classes"]
    return [word if word.startswith("--") else str(folder / word) for word in words]


def _coarse(labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A model that looks at every eighth pixel, and overlooks most small things."""
    small = [(_SKY, _SUN), (_WALL, _DOOR), (_MEADOW, _TRUNK)]
    labels = _merge(labels, *(group for group in small if random.random() < 0.6))
    return labels[4::8, 4::8].repeat(8, 0).repeat(8, 1)


def _detailed(labels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A model that finds everything, and some patches of tree in the grass."""
    return np.where(np.isin(labels, (_HILL, _MEADOW)) & (_noise(random, 30) > 1.5), _CROWN, labels)


def _noise(random: np.random.Generator, grain: int) -> np.ndarray:
    """Smooth noise of about unit size, whose blobs are `grain` pixels apart."""
    coarse = torch.from_numpy(random.normal(size=(1, 1, _HEIGHT // grain, _WIDTH // grain)))
    return interpolate(coarse, (_HEIGHT, _WIDTH), mode="bicubic")[0, 0].numpy()


def _draw(hand: float, view: tuple[float, float, float] = (1, 0, 0)) -> np.ndarray:
    """The scene in full detail. Each `hand` wobbles in its own way. A `view` is a scale, a top and a left."""
    scale, top, left = view
    rows, columns = scale * np.indices((_HEIGHT, _WIDTH)) + np.reshape([top, left], (2, 1, 1))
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
