from statistics import mean

import pytest
import torch
import torch.nn.functional as F
from transformers import SegformerConfig, SegformerForSemanticSegmentation, Trainer, TrainingArguments

from epr_torch.functional import soft_epr_loss
from tests import reference
from tests.scenes import blobs, scores

SIZE = 16
CLASSES = blobs(8, SIZE, SIZE, labels=3, noise=0)
IMAGES = F.one_hot(CLASSES).movedim(-1, 1) + 0.1 * scores(8, 3, SIZE, SIZE)
MASKS = CLASSES.index_fill(1, torch.tensor(0), 255)  # One row is unlabelled.
DATA = [{"pixel_values": image, "labels": mask} for image, mask in zip(IMAGES, MASKS, strict=True)]

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")


@pytest.fixture
def model():
    stage = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "patch_sizes": [3], "strides": [2]}
    stage |= {"num_attention_heads": [1], "mlp_ratios": [1], "num_encoder_blocks": 1}
    steady = {"drop_path_rate": 0.0, "classifier_dropout_prob": 0.0}
    config = SegformerConfig(num_labels=4, decoder_hidden_size=8, initializer_range=0.3, **stage, **steady)
    model = SegformerForSemanticSegmentation(config)
    model.decode_head.batch_norm = torch.nn.Identity()  # so that an image's logits do not depend on its batch
    return model


@pytest.fixture
def trainer(recipe, model, tmp_path):
    def build(train=None, gpus=0, **arguments):
        quiet = {"use_cpu": True, "report_to": "none", "save_strategy": "no", "disable_tqdm": True}
        args = TrainingArguments(
            tmp_path, batch_eval_metrics=True, per_device_eval_batch_size=2, **quiet | arguments
        )
        # With more than one, Trainer takes its path for DataParallel, which without a GPU just calls the model.
        args._n_gpu = gpus
        return Trainer(
            model,
            args,
            train_dataset=train,
            eval_dataset=DATA,
            compute_metrics=recipe("transformers-metric")["compute_metrics"],
            compute_loss_func=recipe("transformers-loss")["compute_loss_func"],
        )

    return build


def logits_of(model, images):
    logits = model(images).logits
    assert logits.shape[-1] < SIZE
    return F.interpolate(logits, SIZE, mode="bilinear")


def loss_of_one(logits, mask):
    borders = soft_epr_loss(logits[None], mask[None], window=5, balanced=True, ignore_index=255, backend="torch")
    return 0.5 * borders - logits.log_softmax(0)[:, mask != 255].gather(0, mask[mask != 255][None]).mean()


def test_each_evaluation_scores_its_own_images(trainer, model):
    run = trainer()
    for images in (slice(3), slice(3, 5)):
        pairs = zip(logits_of(model, IMAGES[images]).argmax(1), MASKS[images, None], strict=True)
        expected = mean(reference.terms(*pair, (255,))["epr"] for pair in pairs)
        assert run.evaluate(DATA[images])["eval_epr"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize(("gpus", "batch_size", "accumulation"), [(0, 5, 1), (0, 2, 3), (2, 1, 3), (4, 2, 1)])
def test_a_step_follows_the_mean_loss_of_its_images(trainer, model, gpus, batch_size, accumulation, average):
    weight = model.decode_head.classifier.weight
    loss = sum(map(loss_of_one, logits_of(model, IMAGES[:5]), MASKS)) / 5
    (gradient,), before = torch.autograd.grad(loss, weight), weight.detach().clone()
    step = {"max_steps": 1, "optim": "sgd", "learning_rate": 1.0, "max_grad_norm": 0}
    step |= {"per_device_train_batch_size": batch_size, "gradient_accumulation_steps": accumulation}
    run = trainer(DATA[:5], gpus, average_tokens_across_devices=average, **step)
    assert run.train().training_loss == pytest.approx(loss.item(), rel=1e-5)
    assert isinstance(run.model_wrapped, torch.nn.DataParallel) == (gpus > 1)
    torch.testing.assert_close(before - weight, gradient, rtol=1e-3, atol=1e-6)


def test_training_raises_epr(trainer):
    run = trainer(DATA, max_steps=40, learning_rate=0.02)
    before = run.evaluate()["eval_epr"]
    run.train()
    assert run.evaluate()["eval_epr"] > before + 0.15


def test_the_best_model_is_chosen_by_epr(trainer):
    each_step = {"eval_strategy": "epoch", "save_strategy": "epoch", "metric_for_best_model": "epr"}
    run = trainer(DATA, num_train_epochs=2, learning_rate=0.02, **each_step)
    run.train()
    first, second = (row["eval_epr"] for row in run.state.log_history if "eval_epr" in row)
    assert run.state.best_metric == max(first, second) > min(first, second)
