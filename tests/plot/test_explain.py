import io

import matplotlib as mpl
import numpy as np
import pytest
import torch
from PIL import Image

from epr_torch import awps
from epr_torch.functional import disagreement_map, epr_terms, extended_probabilistic_rand
from epr_torch.plot import _figure, _pictures, explain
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
    parts = f"{rpp:.3f} rightly together", f"{rmm:.3f} rightly apart", f"{-rpm:.3f} wrong"
    for part in (*parts, f"PR {(epr + 1) / 2:.3f}", f" {pairs:,} pairs"):
        assert part in figure.texts[-1].get_text()


def legend(figure, title="Where the score was lost"):
    return [text.get_text() for text in panels(figure)[title].get_legend().texts]


def test_the_legend_sums_the_losses(figure):
    merged, split = 2 * disagreement_map(*PAIR, **OPTIONS)[0].sum((1, 2))
    costs = [f"wrongly merged: costs {merged:.3f}", f"wrongly split: costs {split:.3f}"]
    assert legend(figure) == [*costs, "both", "ignored"]


@pytest.mark.parametrize("balanced", [False, True])
def test_a_fault_costs_what_mending_it_gains(balanced):
    target = torch.arange(40).expand(30, 40) // 10
    for kind, pred in enumerate([target // 2, torch.arange(40).expand(30, 40) // 5]):
        figure = explain(pred, target, balanced=balanced)
        score = extended_probabilistic_rand(pred, target, balanced=balanced).item()
        costs = [float(line.split()[-1]) for line in legend(figure)[:2]]
        assert (costs[kind], costs[1 - kind]) == (pytest.approx(1 - score, abs=5e-4), 0)
        assert figure.get_suptitle() == f"{'Balanced EPR' if balanced else 'EPR'} {score:.3f}"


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


@pytest.mark.parametrize(
    ("shape", "photograph"),
    [((1, 1, 1), 0), ((1, 1, 900), 1), ((2, 50, 3), 0), ((2, 9, 9), 1), ((7, 30, 20), 0), ((14, 20, 30), 1)],
)
def test_panels_stay_inside_the_figure_and_apart(shape, photograph):
    target = blobs(*shape)
    figure = explain(target[0], target, image=target[0] if photograph else None)
    figure.savefig(io.BytesIO(), dpi=30)
    boxes = [axes.get_position() for axes in figure.axes]
    assert len(boxes) == 3 + photograph + min(shape[0], 12)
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
        ((8, 8), {"image": torch.ones(3, 8, 12)}, ValueError, r"`image` has the shape \(3, 8, 12\)"),
        ((8, 8), {"image": torch.ones(5, 8, 8)}, ValueError, "one channel or three"),
        ((8, 8), {"image": "a.png"}, TypeError, "`image` must be a tensor"),
        ((4, 8, 8), {"spatial_dims": 3, "image": torch.ones(8, 8)}, ValueError, r"labels have \(4, 8, 8\)"),
        ((8, 8), {"pairs": "all"}, ValueError, "Leave `pairs` out"),
        ((8, 8), {"reduction": "none"}, TypeError, "not reduction"),
        ((8, 8), {"balanced": 1}, ValueError, "True or False"),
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


COLOURS = torch.tensor([[0, 0, 0], [255, 0, 0], [0, 51, 255], [255, 255, 255]], dtype=torch.uint8)
PHOTOGRAPH = COLOURS[PAIR[0]]


@pytest.mark.parametrize(
    "image",
    [
        PHOTOGRAPH.numpy(),
        PHOTOGRAPH.numpy().astype(np.uint16) * 200,
        (PHOTOGRAPH.permute(2, 0, 1) / 64 - 2).requires_grad_(),
        PHOTOGRAPH.permute(2, 0, 1)[None].bfloat16(),
    ],
)
def test_a_photograph_of_any_layout_and_range_keeps_its_colours(image):
    np.testing.assert_allclose(
        pixels(explain(*PAIR, image=image), "Image")[:, :, 7, 7], PHOTOGRAPH / 255, atol=0.08
    )


def test_a_photograph_may_have_another_resolution():
    image = torch.tensor([0.0, 1.0]).repeat_interleave(10).expand(17, 20)
    shown = picture(explain(*PAIR, image=image), "Image")
    assert shown.shape == (490, 560, 3)
    assert (shown[:, :250].max(), shown[:, 310:].min()) == (0, pytest.approx(1))


def test_a_hot_pixel_or_a_gap_does_not_darken_a_scan():
    scan = np.tile(np.arange(40.0), (35, 1))
    scan[0, :3] = 1e6, np.nan, np.inf
    shown = _pictures.photograph(scan[..., None])
    np.testing.assert_allclose(shown[200, 7::14, 0], np.arange(40) / 39, atol=0.01)
    assert np.isfinite(shown).all()


def test_a_volume_shows_the_slice_that_lost_most():
    target, scan = blobs(6, 20, 30), torch.zeros(6, 20, 30)
    pred = target.clone()
    pred[4, 5:15], pred[1, :2], scan[4, 10:] = 7, 7, 1
    options = {"spatial_dims": 3, "window": (3, 5, 25)}
    figure = explain(pred, target, image=scan, **options)
    score = extended_probabilistic_rand(pred, target, **options).item()
    assert figure.get_suptitle() == f"EPR {score:.3f}, worst in slice 4"
    assert sum(float(line.split()[-1]) for line in legend(figure)[:2]) == pytest.approx(1 - score, abs=1e-3)
    assert legend(figure, "Sampled pairs, to scale") == [
        "window: 5 high, 25 wide",
        "partners of ★: steps of 1 and 5",
    ]
    alone = explain(pred[4], target[4], image=scan[4])
    for title in ("Image", "Prediction", "Annotation"):
        assert np.array_equal(picture(figure, title), picture(alone, title))


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_of_one_slice_is_drawn_as_its_image(figure, axis):
    flat = explain(PAIR[0].unsqueeze(axis), PAIR[1].unsqueeze(axis + 1), spatial_dims=3, **OPTIONS)
    assert flat.get_suptitle() == f"{figure.get_suptitle()}, worst in slice 0"
    assert legend(flat, "Sampled pairs, to scale") == legend(figure, "Sampled pairs, to scale")
    assert all(np.array_equal(picture(flat, title), picture(figure, title)) for title in panels(figure))


def test_a_perfect_volume_has_no_worst_slice():
    assert explain(blobs(5, 8, 8), blobs(5, 8, 8), spatial_dims=3).get_suptitle() == "EPR 1.000, at slice 2"


def test_a_long_caption_fits_above_the_heading():
    caption = "process 12 batch 1234 image 10: test/adapted_rand_error/dataloader_idx_1 0.123"
    ink = np.array(Image.open(io.BytesIO(_figure.png_with_caption(explain(*PAIR), caption))).convert("L")) < 128
    columns = ink[:45].any(0)
    assert columns.any()
    assert not columns[:5].any()
    assert not columns[-5:].any()
