"""A list's items may be whatever a batch's images may be, and a tensor subclass is read as a plain tensor."""

import pytest
import torch
from torch.nn.functional import one_hot
from torch.utils._pytree import tree_leaves

import epr_torch
from epr_torch import awps
from epr_torch import functional as F
from tests.scenes import METRICS, SCORES, blobs, scores

LOGITS, TARGET = scores(2, 4, 7, 9), blobs(2, 7, 9)
PLANES = [one_hot(labels, 4).movedim(-1, 1) for labels in (LOGITS.argmax(1), TARGET)]
ONE_HOT = {"input_format": "one-hot"}
BATCHES = {
    "scores": (LOGITS, TARGET, {}),
    "a channel axis": (LOGITS.argmax(1, keepdim=True).float(), TARGET[:, None].float(), {}),
    "one-hot": (*PLANES, ONE_HOT),
    "floating one-hot": (PLANES[0].float(), PLANES[1].float(), ONE_HOT),
    "scores beside one-hot": (LOGITS, PLANES[1], ONE_HOT),
}


@pytest.mark.parametrize(("preds", "target", "options"), BATCHES.values(), ids=BATCHES)
def test_a_decollated_batch_gives_the_batchs_score(backend, device, preds, target, options):
    lists = (list(side.to(device)) for side in (preds, target))
    assert (
        F.pair_confusion(*lists, backend=backend, **options).tolist()
        == F.pair_confusion(LOGITS.argmax(1), TARGET).tolist()
    )


def test_items_may_differ_in_form_and_size():
    preds, target = [LOGITS[0], LOGITS[1, :2, :5].argmax(0)], [TARGET[0], TARGET[1, None, :5]]
    expected = [F.pair_confusion(LOGITS[0].argmax(0), target[0])[0], F.pair_confusion(preds[1], target[1])[0]]
    assert torch.equal(F.pair_confusion(preds, target), torch.stack(expected))


@pytest.mark.parametrize(
    ("preds", "target", "message"),
    [(LOGITS, PLANES[1], "input_format"), (PLANES[0], TARGET, "neither class scores")],
)
def test_what_is_ambiguous_in_a_batch_is_refused_in_an_item(preds, target, message):
    with pytest.raises(ValueError, match=message):
        F.extended_probabilistic_rand(list(preds), list(target))


class Tagged(torch.Tensor):
    """Passes itself on to every result, and refuses to be worked on."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        raise AssertionError(f"{func} was given the subclass")


@pytest.mark.parametrize("function", [*SCORES, F.soft_epr_loss], ids=lambda function: function.__name__)
def test_functions_read_a_subclass_as_a_plain_tensor(function):
    result = function(LOGITS.as_subclass(Tagged), [image.as_subclass(Tagged) for image in TARGET])
    assert {type(value) for value in tree_leaves(result)} == {torch.Tensor}
    torch.testing.assert_close(result, function(LOGITS, TARGET), rtol=0, atol=0)


def test_so_do_the_functions_without_a_prediction():
    tagged = TARGET.as_subclass(Tagged)
    assert torch.equal(awps.measure_granularity(tagged), awps.measure_granularity(TARGET))
    assert F.rand_index(tagged, tagged) == 1


@pytest.mark.parametrize("name", METRICS)
def test_a_subclass_stays_out_of_the_state(name):
    metric = METRICS[name]()
    metric(LOGITS.as_subclass(Tagged), TARGET.as_subclass(Tagged))
    assert {type(value) for value in metric.metric_state.values()} == {torch.Tensor}


def test_the_gradient_passes_through_a_subclass():
    logits = LOGITS.clone().requires_grad_()
    losses = epr_torch.SoftEPRLoss()(logits.as_subclass(Tagged), TARGET), F.soft_epr_loss(logits, TARGET)
    assert torch.equal(*(torch.autograd.grad(loss, logits)[0] for loss in losses))


class Mask(torch.Tensor):
    pass


# With `fullgraph`, the other compiler back ends of PyTorch 2.13 crash on a subclass, whatever the function.
@pytest.mark.parametrize(("compiler", "fullgraph"), [("eager", True), ("eager", False), ("aot_eager", False)])
def test_a_compiled_loss_takes_a_subclass(compiler, fullgraph):
    if fullgraph and torch.__version__ < "2.8":
        pytest.skip("this compiler traces no tensor subclass")
    torch.compiler.reset()
    logits = LOGITS.clone().requires_grad_()
    compiled = torch.compile(epr_torch.SoftEPRLoss(), fullgraph=fullgraph, backend=compiler)
    losses = compiled(logits.as_subclass(Mask), TARGET.as_subclass(Mask)), F.soft_epr_loss(logits, TARGET)
    assert torch.equal(*losses)
    assert torch.equal(*(torch.autograd.grad(loss, logits)[0] for loss in losses))
