"""What is particular to the Triton kernels. The shared tests run them too."""

from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import choice, portable
from epr_torch._backends import triton as package
from epr_torch._backends.contract import Counts
from epr_torch._backends.portable.loss import SoftSums, from_sums
from epr_torch._backends.triton import classes as class_kernels
from epr_torch._backends.triton import counts, groups, loss, pooled, runtime
from epr_torch._backends.triton.pairs import vote
from epr_torch._measures import rand
from epr_torch._options import Options
from tests.backends.jobs import divided, labels_of, request, scaled
from tests.conftest import TRITON_DEVICE
from tests.scenes import blobs, scores

DEVICE = TRITON_DEVICE
FLOATS = [torch.float16, torch.bfloat16, torch.float32, torch.float64]


def assert_as_portable(call, *tensors, atol=0):
    """`call` takes a back end and the tensors."""
    actual = call(package, *(tensor.to(DEVICE) for tensor in tensors))
    expected = call(portable, *tensors)
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=atol, equal_nan=True, check_device=False, check_dtype=False
    )


def sums_of(kernels, given):
    """The loss's results; then its votes, and the sum in which a fault of the overlap has its own size."""
    found = kernels.soft_loss(given)
    votes = (-2 / found.slope.double()).round().masked_fill(found.slope == 0, 0)
    return *found, votes, found.loss * votes / 2


@pytest.mark.parametrize(
    ("shape", "classes", "options"),
    [
        ((1, 1, 1, 9, 67), 17, {"alpha": 0.5, "beta": 0.3, "granularity": (1, 10, 50)}),
        ((2, 2, 1, 3, 5), 3, {"alpha": 0.9, "beta": 0.4, "balanced": True}),
        ((1, 1, 3, 2, 5), 1, {"alpha": 0.5, "beta": 0.4}),
        ((1, 1, 1, 1, 1), 2, {"balanced": True}),
    ],
)
def test_the_gpu_block_sizes_stay_inside_their_tensors(gpu_blocks, checked_memory, shape, classes, options):
    def everything(kernels, logits, target):
        given = request(labels_of(kernels, logits)[0].long(), target, ignore_index=2, **options)
        loss, slope, _, gradient, *_ = sums = sums_of(kernels, replace(given, preds=logits))
        table, terms = kernels.count_table(given), kernels.count_terms(replace(given, preds=given.preds.byte()))
        counted = (
            kernels.region_sums(given),
            kernels.count_agreement(given),
            divided(kernels, table, rand.epr),
            terms,
            kernels.count_classes(replace(given, options=replace(given.options, num_classes=2))),
        )
        return counted, sums, scaled(kernels, gradient, slope, loss, torch.float32)

    logits = scores(shape[0], classes, *shape[2:])
    assert_as_portable(everything, logits, blobs(*shape, seed=1, noise=0.2), atol=1e-3)


@pytest.mark.parametrize(("shape", "classes"), [((1, 1, 1, 9, 35), 5), ((2, 2, 2, 3, 5), 1), ((1, 1, 1, 1, 1), 2)])
def test_all_pairs_stay_inside_their_tensors_too(gpu_blocks, checked_memory, shape, classes):
    def everything(kernels, logits, target):
        given = request(logits[:, 0].long(), target, ignore_index=2, pairs="all", balanced=True)
        sums = sums_of(kernels, replace(given, preds=logits))
        return kernels.pair_counts(given), kernels.contingency_tables(given), sums

    assert_as_portable(everything, scores(shape[0], classes, *shape[2:]), blobs(*shape, noise=0.2), atol=1e-2)


@pytest.mark.skipif(not runtime.INTERPRETED, reason="a GPU's programs have more threads")
def test_groups_that_span_several_programs(monkeypatch, gpu_blocks, checked_memory):
    def everything(kernels, logits, target):
        given = request(logits[:, 0].byte(), target, pairs="all")
        sums = sums_of(kernels, replace(given, preds=logits))
        return kernels.pair_counts(given), kernels.contingency_tables(given), sums

    monkeypatch.setattr(runtime, "THREADS", 32)
    # Every byte is a region of several pixels, which fills the pools to their last row.
    target = (torch.arange(576) // 2 % 256).byte().view(1, 1, 1, 18, 32)
    assert_as_portable(everything, scores(1, 2, 1, 18, 32, dtype=torch.float64).abs(), target, atol=1e-8)


def class_tables(kernels, preds, target, classes=20, **options):
    return kernels.count_classes(request(preds, target, num_classes=classes, window=3, **options))


@pytest.mark.parametrize(("labels", "half"), [(8, 16), (9, 16), (20, 16), (20, 32)])
def test_classes_that_get_no_turn_and_wide_counters(monkeypatch, gpu_blocks, checked_memory, labels, half):
    monkeypatch.setattr(class_kernels, "half_bits", lambda votes: half)
    target = (torch.arange(120) // 2 % labels).view(1, 1, 1, 3, 40)
    assert_as_portable(class_tables, blobs(1, 1, 3, 40), target)


@pytest.mark.parametrize("name", ["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64"])
def test_the_extreme_labels_of_each_dtype_stay_inside_the_tables(checked_memory, name):
    dtype = getattr(torch, name)
    low, high = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    target = torch.tensor([low, high, high // 2 + 1, 127, 1, 0] * 2, dtype=dtype).view(1, 1, 1, 2, 6)
    assert_as_portable(partial(class_tables, classes=255), blobs(1, 1, 2, 6), target)


def test_the_last_of_the_most_classes(gpu_blocks):
    target = 2**20 - 1 - blobs(1, 1, 1, 32, 3)
    found = class_tables(package, target[:, 0].to(DEVICE), target.to(DEVICE), 2**20).tables
    expected = class_tables(portable, target[:, 0], target - (2**20 - 4), 4).tables
    assert (found[:, -4:].tolist(), found.sum().item()) == (expected.tolist(), expected.sum().item())


@pytest.mark.parametrize("options", [{"window": 3}, {"pairs": "all"}], ids=str)
@pytest.mark.parametrize("balanced", [False, True])
def test_the_kernels_repeat_the_portable_balance(options, balanced):
    def sums(kernels, logits, target):
        return sums_of(kernels, request(logits, target, ignore_index=-1, balanced=balanced, **options))

    # Votes of both kinds, only for "together", only for "apart", and none.
    pixels = torch.arange(12)
    target = torch.stack([pixels // 5, pixels * 0, pixels, pixels * 0 - 1]).view(4, 1, 1, 3, 4)
    assert_as_portable(sums, scores(4, 3, 1, 3, 4, dtype=torch.float64), target, atol=1e-12)


@pytest.mark.parametrize("options", [{"window": 3}, {"pairs": "all"}], ids=str)
@pytest.mark.parametrize("from_logits", [True, False])
def test_the_kernels_repeat_the_portable_two_classes(options, from_logits):
    # The tolerance is relative, since the gradient of a large logit is tiny, and must still keep its digits.
    logits = torch.tensor([-60, -20, -3, -0.5, 0, 0.1, 1, 2, 5, 20, 40, 60], dtype=torch.float64)
    sides = (logits if from_logits else logits.sigmoid()).view(1, 1, 1, 3, 4), blobs(1, 1, 1, 3, 4)
    actual = package.soft_loss(request(*(side.to(DEVICE) for side in sides), from_logits=from_logits, **options))
    expected = portable.soft_loss(request(*sides, from_logits=from_logits, **options))
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=0, check_device=False)


@pytest.mark.skipif(not runtime.INTERPRETED, reason="replaces a constant of a kernel")
def test_regions_that_get_no_turn_are_pooled_pixel_by_pixel(monkeypatch):
    def sums(kernels, logits, target):
        return sums_of(kernels, request(logits, target, pairs="all"))

    monkeypatch.setattr(pooled, "_ROUNDS", 1)
    target = torch.arange(99).view(1, 1, 1, 9, 11) % 3
    assert_as_portable(sums, scores(1, 3, 1, 9, 11, dtype=torch.float64), target, atol=1e-10)


@pytest.mark.parametrize("room", [26, 27])
def test_as_many_cells_as_the_first_copy_holds_and_one_more(monkeypatch, checked_memory, room):
    def tables(kernels, preds, target):
        return kernels.contingency_tables(request(preds, [target[0], target[1].short()], ignore_index=-9))

    monkeypatch.setattr(groups, "_CELLS_AT_FIRST", room)
    target = -torch.arange(28).view(2, 2, 1, 1, 7)
    assert_as_portable(tables, (torch.arange(14).view(2, 1, 1, 7) % 3 - 1) << 40, target)


@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("classes", [10, 23, 35])
def test_classes_in_two_blocks_and_in_two_passes(checked_memory, classes, from_logits):
    def sums(kernels, values, target):
        return sums_of(kernels, request(values, target, alpha=0.9, beta=0.3, from_logits=from_logits))

    logits = scores(1, classes, 1, 4, 5)
    logits[:, :8] = -torch.inf
    assert_as_portable(sums, logits if from_logits else logits.softmax(1), blobs(1, 1, 1, 4, 5), atol=1e-4)


@pytest.mark.parametrize(
    "labels",
    [
        torch.arange(-200, 200) << 54,
        torch.arange(400) % 133 * 601,  # multiples of the table's size
        (torch.arange(400) % 256).byte(),  # as full as a table gets
    ],
    ids=["high bits", "a common factor", "every byte"],
)
def test_boxes_when_the_hash_table_is_crowded(monkeypatch, checked_memory, labels):
    monkeypatch.setattr(runtime, "block", lambda *_: 256)
    target = labels[torch.randperm(400, generator=torch.Generator().manual_seed(0))].view(1, 1, 2, 8, 25)
    assert_as_portable(lambda kernels, target: kernels.region_sums(request([], target, ignore_index=0)), target)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("classes", [7, 257])
def test_the_first_of_the_highest_classes_wins(gpu_blocks, dtype, classes):
    values = scores(1, classes, 1, 3, 11).round().clamp(max=0).to(dtype)  # ties, and zeros of either sign
    values[..., 0], values[:, -1, ..., 1] = -torch.inf, torch.inf
    layout = torch.channels_last_3d if dtype.itemsize == 2 else torch.contiguous_format
    labels, nan = labels_of(package, values.to(DEVICE, memory_format=layout), None, True)
    assert labels.tolist() == values.argmax(1).tolist()
    assert not nan


@pytest.mark.parametrize("place", [0, 5])
def test_nan_is_found_in_any_class(gpu_blocks, place):
    values = scores(2, 6, 1, 2, 3)
    values[1, place, 0, 1, 2] = torch.nan
    assert labels_of(package, values.to(DEVICE), None, True)[1]


@pytest.mark.parametrize("formula", [rand.agreement, rand.epr, rand.balanced_epr, rand.epr_and_terms])
def test_quotients_have_the_hosts_bits(gpu_blocks, formula):
    generator, shape = torch.Generator().manual_seed(0), (300, formula.__code__.co_argcount)
    counts = torch.randint(2**43, shape, generator=generator) >> torch.randint(50, shape, generator=generator)
    counts[0] = 0
    if formula is rand.epr_and_terms:
        counts[:, 3] += counts[:, :3].sum(1)
        counts[:, 2] *= -1
    assert_as_portable(lambda kernels, counts: divided(kernels, counts, formula), counts)


@pytest.mark.parametrize(
    "formula",
    [lambda a, b: [[(a * b, b * b)]], lambda a, b: [[(a, b + 1)]], lambda a, b: [[(a, b)], [(a, b), (b, b)]]],
    ids=["a product", "a constant", "ragged"],
)
def test_a_formula_that_the_kernel_cannot_take_goes_to_the_portable_back_end(formula):
    found = choice.run(
        portable.divide, Counts(torch.tensor([[2, 4]], device=DEVICE), formula, Options(backend="triton"))
    )
    assert found[0, 0] == round(rand.evaluate(formula, [2, 4]) * 2**32)


@pytest.mark.parametrize("from_logits", [True, False])
def test_the_loss_kernel_repeats_the_portable_formula(gpu_blocks, from_logits):
    votes = torch.arange(200) % 7  # more images than a block holds
    overlap = (3 * scores(200, dtype=torch.float64)).index_fill(0, torch.tensor([7, 8]), torch.nan)
    given = request(scores(1, 2, 1, 1, 1), [], from_logits=from_logits)
    expected = from_sums(SoftSums(overlap, votes // 2, votes, None), given, given)[:3]
    actual = loss.from_sums(torch.stack([overlap, votes // 2, votes], 1).to(DEVICE), torch.float32, from_logits)
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-7, equal_nan=True, check_device=False)


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_scaled_gradient_is_rounded_as_by_pytorch(dtype):
    gradient = scores(3, 2000, dtype=torch.promote_types(dtype, torch.float32))
    # Ties for both kinds of half precision.
    gradient[0, :6] = torch.tensor([1 + 2**-8, 1 + 3 * 2**-8, 1 + 2**-11, 1 + 3 * 2**-11, torch.nan, -torch.inf])
    gradient[2] = torch.nan
    slope, upstream = gradient.new_tensor([0.5, -0.3, 0]), gradient.new_tensor(2).expand(3)
    assert_as_portable(lambda kernels, *tensors: scaled(kernels, *tensors, dtype), gradient, slope, upstream)


@pytest.mark.skipif(not runtime.INTERPRETED, reason="replaces a part of a kernel")
def test_a_pixel_with_more_votes_than_16_bits_can_count(monkeypatch):
    # As on a GPU, one counter takes all of a pixel's offsets. The first pixel has 15, each with 5,000 votes.
    monkeypatch.setattr(package.Pairs, "constants", {"OFFSETS": 1, "SEVERAL": False})
    # One annotator stands for them all, since the interpreter would take minutes to ask each.
    monkeypatch.setattr(counts, "vote", lambda *given: [5000 * n for n in vote(*given)])
    target = torch.zeros(1, 1, 1, 4, 4, dtype=torch.uint8)
    given = request(target[:, 0], target, alpha=1, beta=0.1, granularity=(1, 4, 4))
    preds, pairs = package._pairs(target, given.options, given.preds, both_ends=False)
    for indices, labels in [(preds, target[:, 0]), (torch.arange(16)[None], torch.arange(16))]:
        one = portable.count_table(replace(given, preds=labels.view(1, 1, 4, 4)))
        assert torch.equal(counts.count(indices, pairs._replace(annotators=5000), counts.TABLE), 5000 * one)


def test_logits_whose_indices_pass_2_to_the_31(checked_memory):
    # Each stride fits in 32 bits, but twice it does not. On a CPU, only the pages in use take memory.
    values, target = scores(3, 3, 3, 3).half().to(DEVICE), blobs(3, 3, 3, noise=0.5).to(DEVICE)
    memory = values.new_empty(2**31 + 100)
    for axis in range(4):
        strides = [9, 3, 1]
        strides.insert(axis, 2**30)
        spread = memory.as_strided(values.shape, strides).copy_(values)
        assert torch.equal(labels_of(package, spread[:, :, None], None, False)[0][:, 0], values.argmax(1))
    expected = F.soft_epr_loss(values.float(), target, backend="torch")
    torch.testing.assert_close(F.soft_epr_loss(spread, target, backend="triton"), expected)


@pytest.mark.parametrize(("limit", "value"), [("MAX_LENGTH", 29), ("MAX_ANNOTATORS", 1)])
def test_what_is_too_large_for_32_bits_is_left_to_the_portable_back_end(monkeypatch, limit, value):
    def results(backend):
        functions = F.pair_confusion, F.epr_terms, F.adjusted_rand, F.variation_of_information
        functions += (partial(F.class_confusion, num_classes=4),)
        # The kernel that finds the labels never sees the annotators.
        preds = logits.detach() if limit == "MAX_LENGTH" else logits.argmax(1)
        losses = [F.soft_epr_loss(logits, target, pairs=pairs, backend=backend) for pairs in ("awps", "all")]
        gradients = [torch.autograd.grad(value, logits) for value in losses]
        return [function(preds, target, backend=backend) for function in functions], losses, gradients

    logits, target = scores(1, 3, 5, 5).to(DEVICE).requires_grad_(), blobs(1, 2, 5, 5).to(DEVICE)
    monkeypatch.setattr(package, limit, value)
    monkeypatch.delattr(runtime, "launch")
    for job in ("divide", "scale"):  # these suit any size
        monkeypatch.delattr(package, job)
    torch.testing.assert_close(results("triton"), results("torch"), rtol=0, atol=0)


@pytest.mark.parametrize("sides", [(1, 7, 9), (7, 1, 9), (3, 4, 5)], ids=str)
def test_an_image_whose_window_might_pass_the_limit_is_measured_on_the_host(monkeypatch, sides):
    def table(kernels, preds, target):
        return kernels.count_table(request(preds, target, alpha=0.9, beta=0.3))

    monkeypatch.setattr(package, "MAX_WINDOW", 4)
    monkeypatch.setattr(portable, "region_sums", on_host := Mock(wraps=portable.region_sums))
    assert_as_portable(table, blobs(1, *sides), blobs(1, 2, *sides, seed=1))
    assert on_host.call_count == 2  # once for each back end


@pytest.mark.parametrize("size", [None, (1, 3, 3)], ids=["measured", "fixed"])
def test_a_window_beyond_the_limit_is_refused(size):
    labels = torch.zeros(1, 1, 1, 3, 3, dtype=torch.uint8, device=DEVICE)
    given = replace(request(labels[:, 0], labels), options=Options(alpha=2.0**29, beta=2.0**28, granularity=size))
    with pytest.raises(ValueError, match="window of more than"):
        package.count_table(given)
