"""From an image's files to its label maps, as the flags say."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import count, product
from threading import Lock
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._cli import console
from epr_torch._cli.arguments import ignored_colours
from epr_torch._cli.pairing import Pair
from epr_torch._inputs import slips
from epr_torch._inputs.annotations import as_annotations
from epr_torch._inputs.contents import Contents
from epr_torch._inputs.labels import is_kept
from epr_torch._inputs.shapes import HOW_TO_REORDER, is_transposed
from epr_torch._inputs.slips.given import Given, Memory
from epr_torch._inputs.values import NO_CLASS
from epr_torch._options import Options
from epr_torch.io._formats import Request
from epr_torch.io._pixels import having_colour, pack
from epr_torch.io._read import read_file

# The formats in which a file's masks make one label map.
_ONE_MAP = ("one-hot", "objects")
_FILES_NAMED = 3

File = tuple[str, Contents]


class Image(NamedTuple):
    """What is scored. A 2-D image has a depth of 1."""

    pred: Tensor
    """(D, H, W) labels."""
    target: Tensor
    """(K, D, H, W) annotations."""
    options: Options
    """The run's, with the labels that are ignored in `target`."""


class _Side(NamedTuple):
    """How the predictions, or the targets, are read."""

    key: str | None
    threshold: float | None
    above: set[bool]
    """Whether values were above the threshold."""


class Reader:
    """Reads images on any thread, and warns of their slips."""

    def __init__(self, args: Namespace, options: Options, device: torch.device) -> None:
        flags = vars(args)
        self._options, self._device, self._max_pixels = options, device, args.max_pixels
        self._pred = _Side(flags.get("pred_key"), flags.get("threshold"), set())
        self._target = _Side(flags.get("target_key"), flags.get("target_threshold"), set())
        self._colours = [int(pack(np.array(list(bytes.fromhex(text[1:]))))) for text in ignored_colours(args)]
        sides = {"--threshold": self._pred, "--target-threshold": self._target}
        used = {f"{flag} {side.threshold:g}": side for flag, side in sides.items() if side.threshold is not None}
        self._memory = Memory(above={flag: side.above for flag, side in used.items()})
        self._paths_warned_of: dict[str, list[str]] = {}
        self._lock = Lock()

    def image(self, pair: Pair) -> Image:
        """The prediction and its annotations."""
        return self.images([pair.pred], pair.targets)[0]

    def images(self, pred_paths: Sequence[str], target_paths: Sequence[str]) -> list[Image]:
        """Several predictions of one image. They share its annotations, which are decoded once."""
        preds = [(path, self._prediction(path)) for path in pred_paths]
        files = [(path, self._read(path, self._target)) for path in target_paths]
        for pred, target in product(preds, files):
            _check_match(*pred, *target)
        for path, contents in preds:
            self._check_file(path, contents, self._pred, files)
        for path, contents in files:
            self._check_file(path, contents, self._target, preds)
        maps = [
            self._label_maps(path, _thresholded(pred.values, self._pred), self._options) for path, pred in preds
        ]
        annotations = self._annotations(files, maps)
        return [Image(labels[0].to(self._device), *annotations) for labels in maps]

    def target(self, path: str) -> tuple[Tensor, Options]:
        """One file's annotations, and the options to score them with."""
        contents = self._read(path, self._target)
        self._check_file(path, contents, self._target, [])
        return self._annotations([(path, contents)], [])

    def warn_of_senseless_flags(self) -> None:
        """Call this after the last image."""
        for first, *others in self._paths_warned_of.values():
            if (more := len(others) + 1 - _FILES_NAMED) > 0:
                console.warn(f"The warning about {first} holds for {console.counted(more, 'more file')}.")
        self._memory.warned.update(self._paths_warned_of)
        options = replace(self._options, ignore_index=(*self._options.ignore_index, *self._colours))
        for _, message in slips.find(Given("run", [], [], options, self._memory)):
            console.warn(console.in_flags(message))

    def _read(self, path: str, side: _Side) -> Contents:
        objects = self._options.input_format == "objects"
        request = Request(self._max_pixels, side.key, self._options.spatial_dims, objects)
        return read_file(path, request, fractions=side.threshold is not None)

    def _prediction(self, path: str) -> Contents:
        pred = self._read(path, self._pred)
        if len(pred.values) > 1 and self._options.input_format not in _ONE_MAP:
            slices = ", or --spatial-dims 3 for slices" if self._options.spatial_dims == 2 else ""
            raise ValueError(
                f"{path}: holds {len(pred.values)} maps, but a prediction is one label map. Say what they are: "
                f"--input-format objects, --input-format one-hot{slices}."
            )
        return pred

    def _check_file(self, path: str, file: Contents, side: _Side, beside: list[File]) -> None:
        maps, options = [torch.from_numpy(file.values)], replace(self._options, threshold=side.threshold)
        preds, target = (maps, []) if side is self._pred else ([], maps)
        self._warn(path, Given("file", preds, target, options, self._memory, file=file, beside=beside))

    def _warn(self, path: str, given: Given) -> None:
        """Where many files have the same slip, a few are named and the rest counted."""
        for slip, message in slips.find(given):
            with self._lock:
                paths = self._paths_warned_of.setdefault(slip.check.__name__, [])
                paths.append(path)
                if len(paths) <= _FILES_NAMED:
                    console.warn(f"{path}: {console.in_flags(message)}")

    def _annotations(self, files: list[File], predicted: list[Tensor]) -> tuple[Tensor, Options]:
        options = self._options
        if self._colours or self._target.threshold is not None:
            # A colour's label changes from file to file, and a threshold changes all. So a free one marks them.
            void = next(
                n for n in count(NO_CLASS - 1, -1) if not any((file.values == n).any() for _, file in files)
            )
            options = replace(options, ignore_index=(void,))
            maps = [self._relabelled(path, contents, options) for path, contents in files]
        else:
            maps = [self._label_maps(path, contents.values, options) for path, contents in files]
        target = maps[0] if len(maps) == 1 else torch.cat(maps)
        self._check_image(files, predicted, target, options)
        return target.to(self._device), options

    def _check_image(self, files: list[File], predicted: list[Tensor], target: Tensor, options: Options) -> None:
        """Check (K, D, H, W) label maps, and remember their labels for the checks of the whole run."""
        if options.input_format in _ONE_MAP:  # Whatever the files held, they are label maps now.
            options = replace(options, input_format="index")
        *preds, stack = (maps if options.spatial_dims == 3 else maps[:, 0] for maps in (*predicted, target))
        given = Given("image", preds, [stack], options, self._memory, beside=files)
        given.remember()
        self._warn(files[0][0], given)

    def _relabelled(self, path: str, contents: Contents, options: Options) -> Tensor:
        """A target's maps after its threshold. All that is ignored gets the one label that `options` ignores."""
        values, [void] = contents.values, options.ignore_index
        masks = (having_colour(values, contents.palettes, colour) for colour in self._colours)
        ignored = reduce(np.logical_or, masks, np.zeros(values.shape, bool))
        if self._options.input_format in _ONE_MAP and len(values) > 1:  # `--ignore-index` applies to that map.
            classes = self._label_maps(path, _thresholded(values, self._target) * ~ignored, self._options)
            hidden = torch.from_numpy(ignored.any(0)) | ~is_kept(classes, self._options.ignore_index)
            return classes.long().masked_fill(hidden, void)
        ignored |= np.isin(values, self._options.ignore_index)
        labels = _thresholded(values, self._target, ~ignored)
        labels = labels.astype(np.promote_types(labels.dtype, np.min_scalar_type(void)))
        labels[ignored] = void
        return self._label_maps(path, labels, options)

    def _label_maps(self, path: str, values: np.ndarray, options: Options) -> Tensor:
        """(K, D, H, W) maps. `input_format` applies file by file, since separate files are always annotators."""
        maps = torch.from_numpy(values)
        if len(maps) == 1:
            return maps if options.spatial_dims == 3 else maps[:, None]
        if options.input_format == "one-hot" and values.max() == 255 and np.isin(values, (0, 255)).all():
            maps = maps != 0  # As image files store masks.
        try:
            return as_annotations(maps[None], options)[0]
        except ValueError as error:
            raise ValueError(f"{path}: {console.in_flags(error)}") from None


def _thresholded(values: np.ndarray, side: _Side, kept: np.ndarray | bool = True) -> np.ndarray:
    if side.threshold is None:
        return values
    above = values > side.threshold
    side.above.update(seen for seen in (False, True) if (above == seen).any(where=kept))
    return above.view(np.uint8)


def _check_match(pred_path: str, pred: Contents, path: str, target: Contents) -> None:
    """Refuse files whose pixels do not lie on each other."""
    if pred.orientation and target.orientation and pred.orientation != target.orientation:
        raise ValueError(
            f"The orientations differ: {pred_path} is {pred.orientation}, and {path} is {target.orientation}. "
            "Reorient both with nibabel.as_closest_canonical."
        )
    if pred.values.shape[1:] != target.values.shape[1:]:
        transposed = is_transposed(pred.values.shape[1:], target.values.shape[1:])
        way_out = HOW_TO_REORDER if transposed else "Resize the prediction by nearest neighbour."
        raise ValueError(
            f"The sizes differ: {pred_path} is {_size(pred)}, and {path} is {_size(target)}. {way_out}"
        )


def _size(contents: Contents) -> str:
    sizes = contents.values.shape[1:]
    words = ("deep", "high", "wide")[-len(sizes) :]
    return " by ".join(f"{size} {word}" for size, word in zip(sizes, words, strict=True))
