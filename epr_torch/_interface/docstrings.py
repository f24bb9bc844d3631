"""The parts that public docstrings share, each written once."""

import inspect
from collections.abc import Callable
from textwrap import fill, indent
from typing import Any, TypeVar

Public = TypeVar("Public", bound=Callable[..., Any])

_SHAPES = """\
Shapes:
    - `preds`: labels of shape (H, W), (B, H, W) or (B, 1, H, W), floating (B, C, H, W) class scores, or a
      list of images of any sizes. Tensors and NumPy arrays both do.
    - `target`: the same images, each (H, W), or (K, H, W) for K annotators.

    Labels are only names. An image with nothing to score is NaN on its own, and is left out of a mean."""

_OPTIONS = {
    "alpha": "the sampling window, as a share of the mean region size.",
    "beta": "the step between offsets, as a share of the mean region size. None is alpha / 10.",
    "regions": 'what is measured as a region: all pixels of a "label", or each "connected" piece.',
    "granularity": "a fixed mean region (height, width), or (depth, height, width), in place of each image's own.",
    "pairs": '"awps" for the pairs that a window samples, or "all" for every pair, which needs no window.',
    "balanced": 'give the votes for "apart" and for "together" half the weight each, so that one region, '
    "singletons and noise score 0. This is not in the paper.",
    "ignore_index": "one or several labels of `target` that mark unlabelled pixels.",
    "input_format": 'what the planes of a (B, K, H, W) target are: "annotators", "one-hot" classes, or with '
    '"index", annotators unless they could be something else.',
    "spatial_dims": "3 for volumes: wherever a shape has (H, W), it then has (D, H, W).",
    "threshold": "for one channel of scores, which become the labels `preds > threshold`: 0.0 for logits, 0.5 "
    "for probabilities.",
    "from_logits": "False if `preds` holds probabilities.",
    "backend": '"torch", "numba" or "triton". "auto" takes the fastest for the tensors\' device.',
    "validate_args": "False skips the checks that read tensor values, and so wait for a GPU.",
    "reduction": '"mean" over the images, or "none" for shape (B,).',
    "kwargs": "the options of `torchmetrics.Metric`.",
}


def documented(like: Callable[..., Any] | None = None, **own: str) -> Callable[[Public], Public]:
    """Fill in a docstring's `{shapes}` and `{options}`, and `{definition}` from the function that it is `like`.

    The options are those of the signature. `own` has the texts of those that are not shared. `{its_options}`
    are those of `like`, for a class that passes them on.
    """

    def fill_in(public: Public) -> Public:
        if public.__doc__:  # there is none under `python -OO`
            signature = inspect.signature(vars(public)["__init__"] if isinstance(public, type) else public)
            texts = _OPTIONS | own
            lines = [f"{name}: {texts[name]}" for name in signature.parameters if name in texts]
            options = [fill(line, 108, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines]
            # From after the summary up to the options, and so with the shapes.
            definition, _, rest = ((like and like.__doc__) or "").partition("\n\n")[2].partition("\n\nArgs:\n")
            parts = {"definition": definition, "shapes": _SHAPES, "options": "\n".join(["Args:", *options])}
            parts["its_options"] = indent(rest.partition("\n\n")[0], " " * 4)
            public.__doc__ = inspect.cleandoc(public.__doc__)
            for name, text in parts.items():
                public.__doc__ = public.__doc__.replace(f"{{{name}}}", text)
        return public

    return fill_in
