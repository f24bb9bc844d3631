import io

import matplotlib as mpl
import numpy as np
import pytest
import torch

from epr_torch import awps
from epr_torch.functional import disagreement_map, epr_terms
from epr_torch.plot import _pictures, explain
from tests.scenes import blobs, scores


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes}


def picture(figure, title):
    return np.asarray(panels(figure)[title].images[0].get_array())


PAIR = blobs(35, 40), blobs(3, 35, 40, seed=1)  # A pixel is drawn as 14 x 14.
OPTIONS = {"ignore_index": 2, "alpha": 0.8}


@pytest.fixture(scope="module")
def figure():
    return explain(*PAIR, **OPTIONS)


def test_no_global_state_changes():
    before = dict(dict.items(mpl.rcParams))
    assert explain(*PAIR).canvas.manager is None
    assert dict(dict.items(mpl.rcParams)) == before


def test_the_heading_states_the_score(figure):
    epr, rpp, rmm, rpm, pairs = (term.item() for term in epr_terms(*PAIR, **OPTIONS))
    assert figure.get_suptitle() == f"EPR {epr:.3f}"
    parts = f"{rpp:.3f} rightly together", f"{rmm:.3f} rightly apart", f"{-rpm:.3f} lost"
    for part in (*parts, f"PR {(epr + 1) / 2:.3f}", f" {pairs:,} pairs"):
        assert part in figure.texts[-1].get_text()


def test_the_legend_sums_the_losses(figure):
    merged, split = disagreement_map(*PAIR, **OPTIONS)[0].sum((1, 2))
    legend = [text.get_text() for text in panels(figure)["Where the score was lost"].get_legend().texts]
    assert legend == [f"wrongly merged: {merged:.3f}", f"wrongly split: {split:.3f}", "both", "ignored"]


def pixels(figure, title):
    """The (H, W, 14, 14, 3) patch of each pixel."""
    return picture(figure, title).reshape(35, 14, 40, 14, 3).swapaxes(1, 2)


def test_a_label_has_one_colour_of_its_own_in_every_panel(figure):
    maps = {"Prediction": PAIR[0]} | {f"Annotation {k + 1} of 3": PAIR[1][k] for k in range(3)}
    found = set()
    for title, labels in maps.items():
        shown = (labels != 2).numpy() | (title == "Prediction")
        colours = pixels(figure, title)[:, :, 7, 7][shown]
        found |= set(zip(labels.numpy()[shown].tolist(), map(tuple, colours.tolist()), strict=True))
    assert sorted(label for label, _ in found) == [0, 1, 2, 3]
    assert len({colour for _, colour in found}) == 4


def test_lines_run_where_labels_change(figure):
    patches, labels = pixels(figure, "Prediction"), PAIR[0].numpy()
    assert np.array_equal(patches[1:, :, 0, 7].max(-1) < 0.3, labels[1:] != labels[:-1])
    assert np.array_equal(patches[:, 1:, 7, 0].max(-1) < 0.3, labels[:, 1:] != labels[:, :-1])


@pytest.mark.parametrize("k", range(3))
def test_exactly_the_ignored_pixels_are_hatched(figure, k):
    inside = pixels(figure, f"Annotation {k + 1} of 3")[:, :, 1:, 1:, 0]
    assert np.array_equal(np.ptp(inside, axis=(2, 3)) > 0, PAIR[1][k] == 2)


def test_row_zero_is_drawn_at_the_top_left(figure):
    images = [axes.images[0] for axes in figure.axes]
    assert {(image.origin, tuple(image.get_extent())) for image in images} == {("upper", (-0.5, 39.5, 34.5, -0.5))}


def test_a_perfect_prediction_loses_nowhere():
    heat = pixels(explain(PAIR[0], 9 - PAIR[0]), "Where the score was lost")
    assert np.allclose(heat[:, :, 1:, 1:], 1)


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


@pytest.mark.parametrize(
    ("shape", "options", "error", "match"),
    [
        ((2, 8, 8), {}, ValueError, "one image, got 2"),
        ((2, 8, 8), {"spatial_dims": 3}, ValueError, "one slice"),
        ((8, 8), {"pairs": "all"}, ValueError, "Leave `pairs` out"),
        ((8, 8), {"reduction": "none"}, TypeError, "not reduction"),
        ((8, 8), {"balanced": True}, TypeError, "not balanced"),
    ],
)
def test_refusals(shape, options, error, match):
    with pytest.raises(error, match=match):
        explain(blobs(*shape), blobs(*shape), **options)


def test_a_threshold_is_applied_once():
    pred, target = blobs(20, 30), blobs(20, 30, seed=1)
    figures = explain(pred + 0.25, target, threshold=2), explain(pred > 1, target)
    assert np.array_equal(*(picture(figure, "Where the score was lost") for figure in figures))


def test_options_are_read_once():
    inputs = blobs(20, 30), blobs(20, 30, seed=1)
    titles = [explain(*inputs, ignore_index=labels).get_suptitle() for labels in (iter([0]), 0, None)]
    assert titles[0] == titles[1] != titles[2]


def test_a_window_in_pixels_is_drawn_without_a_mean_region():
    figure = explain(*PAIR, window=(5, 25))
    axes = panels(figure)["Sampled pairs, to scale"]
    assert figure.get_suptitle() == f"EPR {epr_terms(*PAIR, window=(5, 25)).epr.item():.3f}"
    assert [(patch.get_height(), patch.get_width()) for patch in axes.patches] == [(5, 25)]
    partners, pixel = (line.get_xydata() for line in axes.lines)
    offsets = {(dx, dy) for dx in range(0, 25, 5) for dy in range(5)} - {(0, 0)}
    assert set(map(tuple, partners - pixel)) == offsets


def test_object_masks_and_small_logits_are_drawn_as_their_labels():
    logits, masks = scores(1, 3, 7, 8), PAIR[1] == 0
    options = {"input_format": "objects", "threshold": 0.0, "upsample": True}
    figure = explain(logits[0], masks, **options)
    assert figure.get_suptitle() == f"EPR {epr_terms(logits[0], masks, **options).epr.item():.3f}"
    assert "Annotation" in panels(figure)
