import io

import matplotlib as mpl
import numpy as np
import pytest
import torch

from epr_torch import awps
from epr_torch.functional import disagreement_map, epr_terms
from epr_torch.plot import _pictures, explain
from tests.scenes import blobs


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def picture(figure, title):
    return np.asarray(panels(figure)[title].images[0].get_array())


def test_the_figure_states_the_score_and_changes_no_global_state():
    pred, target = blobs(30, 40), blobs(3, 30, 40, seed=1)
    before = dict(dict.items(mpl.rcParams))
    figure = explain(pred, target, ignore_index=2, alpha=0.8)
    assert dict(dict.items(mpl.rcParams)) == before
    assert figure.canvas.manager is None

    epr, rpp, rmm, rpm, pairs = (term.item() for term in epr_terms(pred, target, ignore_index=2, alpha=0.8))
    assert figure.get_suptitle() == f"EPR {epr:.3f}"
    for part in (f"{rpp:.3f} rightly together", f"{rmm:.3f} rightly apart", f"{-rpm:.3f} lost", f"{pairs:,}"):
        assert part in figure.texts[-1].get_text()
    merged, split = disagreement_map(pred, target, ignore_index=2, alpha=0.8)[0].sum((1, 2))
    legend = [text.get_text() for text in panels(figure)["Where the score was lost"].get_legend().texts]
    assert legend == [f"wrongly merged: {merged:.3f}", f"wrongly split: {split:.3f}", "both", "ignored"]


def test_each_fault_has_its_colour_in_its_place_without_a_checkerboard():
    pred, target = torch.zeros(2, 140, 140, dtype=torch.int64)
    target[30:40, 30:40] = 1
    pred[100:110, 100:110] = 1
    # Even steps, so every other pixel is in no pair.
    heat = picture(explain(pred, target, granularity=(40, 40)), "Where the score was lost")[::4, ::4]
    assert np.allclose(heat[34:37, 34:37], _pictures.MERGED)
    assert np.allclose(heat[104:107, 104:107], _pictures.SPLIT)
    assert np.allclose(heat[:20, 100:], 1)
    halo = heat[34, 42:54, 2]
    assert halo.max() < 0.99
    assert np.abs(np.diff(halo)).max() < 0.02


def test_the_window_and_its_grid_are_to_scale():
    target = blobs(2, 60, 90, noise=0)
    size = awps.measure_granularity(target[None])[0]
    axes = panels(explain(target[0], target, alpha=0.6, beta=0.1))["Sampled pairs, to scale"]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.5, 89.5), (59.5, -0.5))
    boxes = [side for box in axes.patches for side in (box.get_height(), box.get_width())]
    assert boxes == pytest.approx([*size.tolist(), *(0.6 * size).tolist()])
    partners, anchor = (line.get_xydata() for line in axes.lines)
    assert (partners - anchor)[:, ::-1].tolist() == awps.offsets(size, alpha=0.6, beta=0.1)[0].tolist()


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 900), (2, 50, 3), (7, 30, 20), (14, 20, 30)])
def test_panels_stay_inside_the_figure_and_apart(shape):
    target = blobs(*shape)
    figure = explain(target[0], target)
    figure.savefig(io.BytesIO(), dpi=30)
    boxes = [axes.get_position() for axes in figure.axes]
    assert len(boxes) == 3 + min(shape[0], 12)
    assert all(box.min.min() > 0 and box.max.max() < 1 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_an_image_without_a_score_says_so():
    figure = explain(blobs(8, 8), torch.zeros(8, 8), ignore_index=0)
    assert figure.get_suptitle() == "No score"
    assert np.isfinite(picture(figure, "Where the score was lost")).all()


def test_every_form_of_one_image_gives_the_same_picture():
    pred, target = blobs(20, 30), blobs(20, 30, seed=1)
    planes = [torch.nn.functional.one_hot(maps).permute(2, 0, 1)[None] for maps in (pred, target)]
    figures = [
        explain(pred, target),
        explain(pred.numpy().astype(np.uint16), target.numpy().astype(np.uint64) * 2**40),
        explain(planes[0].float().requires_grad_(), target[None]),
        explain(*planes, input_format="one-hot"),
        explain([pred], [target]),
    ]
    first, *others = (picture(figure, "Where the score was lost") for figure in figures)
    assert all(np.array_equal(first, other) for other in others)


def test_refusals():
    with pytest.raises(ValueError, match="one image, got 2"):
        explain(blobs(2, 8, 8), blobs(2, 8, 8))
    with pytest.raises(ValueError, match="Leave `pairs` out"):
        explain(blobs(8, 8), blobs(8, 8), pairs="all")


def test_options_are_read_once():
    inputs = blobs(20, 30), blobs(20, 30, seed=1)
    titles = [explain(*inputs, ignore_index=labels).get_suptitle() for labels in (iter([0]), 0, None)]
    assert titles[0] == titles[1] != titles[2]
    with pytest.raises(TypeError, match="not reduction"):
        explain(*inputs, reduction="none")
