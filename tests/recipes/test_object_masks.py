"""Object masks as the post-processing of tiny, randomly initialised SAM and Mask2Former models gives them."""

from statistics import mean
from types import SimpleNamespace

import pytest
import torch
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.mask import encode
from transformers import Mask2FormerImageProcessorPil, SamConfig, SamImageProcessorPil, SamModel, SamProcessor

from epr_torch import AdjustedRand, InputWarning
from tests import reference
from tests.reference import objects_as_labels
from tests.scenes import blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")


def sample(count, height, width):
    """An image, a box for each object, and their masks as pycocotools gives them. One mask is inside another."""
    ids = blobs(height, width, labels=count + 1, noise=0)
    masks = torch.stack([(ids == 1) | (ids == 2), *(ids == n for n in range(2, count + 1))])
    boxes = [
        [*mask.nonzero().amin(0).flip(0).tolist(), *mask.nonzero().amax(0).flip(0).tolist()] for mask in masks
    ]
    return Image.fromarray((60 * ids).byte().numpy()).convert("RGB"), boxes, masks.byte().numpy()


@pytest.fixture
def sam():
    vision = {"hidden_size": 16, "output_channels": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    vision |= {"image_size": 32, "patch_size": 8, "window_size": 2, "global_attn_indexes": [0], "num_pos_feats": 8}
    config = SamConfig(
        vision_config=vision,
        prompt_encoder_config={"hidden_size": 16, "image_size": 32, "patch_size": 8},
        mask_decoder_config={"hidden_size": 16, "mlp_dim": 16, "num_attention_heads": 1, "iou_head_hidden_dim": 8},
    )
    model = SamModel(config).eval()
    for weight in model.parameters():
        if weight.ndim > 1:  # The usual small weights give every prompt the same mask.
            torch.nn.init.normal_(weight, std=0.5)
    images = SamImageProcessorPil(size={"longest_edge": 32}, pad_size={"height": 32, "width": 32})
    return {"model": model, "processor": SamProcessor(images)}


def test_the_recipe_for_sam(recipe, sam):
    dataset, expected = [sample(3, 12, 16), sample(2, 14, 10)], []
    for one in dataset:
        (masks,) = recipe("sam", dataset=[one], **sam)["preds"]
        pred, target = objects_as_labels(masks[:, 0]), objects_as_labels(torch.from_numpy(one[2]))
        assert len(pred.unique()) > 1
        assert masks.sum(0).max() > 1
        expected.append(reference.balanced(reference.confusion(pred, target[None])))
    assert recipe("sam", dataset=dataset, **sam)["score"].item() == pytest.approx(mean(expected), abs=1e-6)


def test_sams_other_outputs_are_refused_with_the_way_out(sam):
    image, boxes, masks = sample(3, 12, 16)
    inputs = sam["processor"](image, input_boxes=[boxes], return_tensors="pt")
    outputs = sam["model"](**inputs)
    sizes = inputs["original_sizes"], inputs["reshaped_input_sizes"]
    metric = AdjustedRand(input_format="objects")
    with pytest.raises(TypeError, match="'pred_masks'"):
        metric(outputs, [masks])
    with pytest.raises(ValueError, match="multimask_output=False"):
        metric(sam["processor"].post_process_masks(outputs.pred_masks, *sizes), [masks])


@pytest.mark.parametrize(
    ("annotated", "found", "perfect"),
    [
        (["cup", "crowd", "table"], ["cup", "table", "left half", "right half"], True),
        (["cup", "crowd", "table"], ["cup", "table"], True),
        (["cup", "crowd", "table"], ["table", "crowd"], False),
        ([], [], True),
    ],
)
def test_the_recipe_for_coco_leaves_crowds_out(recipe, annotated, found, perfect):
    boxes = {"cup": (2, 5, 2, 5), "table": (0, 8, 0, 14), "crowd": (6, 12, 4, 16)}
    boxes |= {"left half": (8, 12, 4, 10), "right half": (8, 12, 10, 16)}
    masks = torch.zeros(len(boxes), 12, 16, dtype=torch.uint8)
    annotations = {}
    for number, (name, (top, bottom, left, right)) in enumerate(boxes.items()):
        masks[number, top:bottom, left:right] = 1
        annotations[name] = {"id": number, "image_id": 7, "iscrowd": int(name == "crowd")}
        annotations[name] |= {
            "area": int(masks[number].sum()),
            "segmentation": encode(masks[number].numpy().copy("F")),
        }
    coco, image = COCO(), {"id": 7, "height": 12, "width": 16}
    coco.dataset = {"images": [image], "annotations": [annotations[name] for name in annotated]}
    coco.createIndex()
    names = recipe("coco")
    preds, target = masks[[annotations[name]["id"] for name in found]], names["coco_target"](coco, image)
    # The table covers the crowd's first two rows, and keeps them.
    assert (target == -1).sum() == (6 * 12 - 2 * 10 if annotated else 0)
    assert (names["metric"]([preds], [target]) == 1) == perfect


def test_mask2formers_instances_score_alike_as_a_map_and_as_masks():
    target = blobs(1, 12, 16, noise=0)
    logits = 10.0 * (target[:, None] == torch.arange(1, 4).view(3, 1, 1)) - 5
    outputs = SimpleNamespace(
        class_queries_logits=9 * torch.eye(3, 4)[None], masks_queries_logits=logits + scores(1, 3, 12, 16) / 9
    )
    process = Mask2FormerImageProcessorPil().post_process_instance_segmentation
    (as_map,), (as_masks,) = (
        process(outputs, target_sizes=[(12, 16)], return_binary_maps=on) for on in (False, True)
    )
    with pytest.raises(TypeError, match="'segmentation'"):
        AdjustedRand()([as_map], target)
    expected = AdjustedRand()([as_map["segmentation"]], target)
    assert AdjustedRand(input_format="objects")([as_masks["segmentation"]], target) == expected
    with pytest.warns(InputWarning, match='input_format="objects"'):
        assert AdjustedRand()([as_masks["segmentation"]], target) < expected
