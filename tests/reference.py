"""The definitions, pair by pair and in plain Python. It shares no code with the package.

`pred` is an (H, W) or (D, H, W) tensor, and `target` has an axis of K annotators before those.
"""

import math
from collections import Counter
from itertools import combinations, product

import torch


def by_pixel(labels):
    """Each pixel's label, by its coordinates."""
    return dict(zip(product(*map(range, labels.shape)), labels.flatten().tolist(), strict=True))


def components(plane):
    """The connected components of each label, as lists of coordinates. Corners touch."""
    left = set(plane)
    while left:
        piece = [left.pop()]
        for p in piece:
            for near in product(*((i - 1, i, i + 1) for i in p)):
                if near in left and plane[near] == plane[p]:
                    left.remove(near)
                    piece.append(near)
        yield piece


def granularity_of(target, ignore=(), regions="label"):
    boxes = []
    for plane in map(by_pixel, target):
        if regions == "connected":
            groups = list(components(plane))
        else:
            by_label = {}
            for p, label in plane.items():
                by_label.setdefault(label, []).append(p)
            groups = list(by_label.values())
        groups = [group for group in groups if plane[group[0]] not in ignore]
        if groups:
            extents = [[max(axis) - min(axis) + 1 for axis in zip(*group, strict=True)] for group in groups]
            boxes.append([sum(axis) / len(groups) for axis in zip(*extents, strict=True)])
    if not boxes:
        return (math.nan,) * (target.ndim - 1)
    return tuple(sum(axis) / len(boxes) for axis in zip(*boxes, strict=True))


def axis_offsets(size, alpha=0.55, beta=None):
    beta = alpha / 10 if beta is None else beta
    step = max(1, math.floor(beta * size + 0.5 + 1e-9))
    return [i * step for i in range(max(2, math.ceil(alpha * size / step - 1e-9)))]


def pixel_offsets(window):
    step = 2 * (window // 10) + 1
    return [i * step for i in range(max(2, math.ceil(window / step)))]


def sweeps(height, width, dys, dxs):
    """The pairs ((y, x), (y, x)) of one image or slice."""
    window = list(product(dys, dxs))
    for y, x in product(range(height), range(width)):
        if y % 2 == x % 2:
            for dy, dx in window:
                if y % 2 == 0 and (dy or dx) and y + dy < height and x + dx < width:
                    yield (y, x), (y + dy, x + dx)
                if y % 2 == 1 and dy and dx and y + dy < height and x - dx >= 0:
                    yield (y, x), (y + dy, x - dx)


def pairs_of(
    target, ignore=(), alpha=0.55, beta=None, regions="label", granularity=None, pairs="awps", window=None
):
    """Every pair of coordinates (P, Q) of an image or a volume."""
    sides = list(target.shape[1:])
    if pairs == "all":
        yield from combinations(product(*map(range, sides)), 2)
        return
    if window:
        offsets = [pixel_offsets(w) for w in ([window] * len(sides) if isinstance(window, int) else window)]
    else:
        size = granularity or granularity_of(target, ignore, regions)
        if math.isnan(size[0]):
            return
        offsets = [axis_offsets(m, alpha, beta) for m in size]
    if len(sides) == 2:
        yield from sweeps(*sides, *offsets)
        return
    for axis in [sides.index(1)] if 1 in sides else range(3):
        for pair in sweeps(*sides[:axis], *sides[axis + 1 :], *offsets[:axis], *offsets[axis + 1 :]):
            for i in range(sides[axis]):
                yield tuple((*p[:axis], i, *p[axis:]) for p in pair)


def ballots(target, ignore=(), **options):
    """(P, Q, the annotators' votes) for every pair that has a vote."""
    planes = list(map(by_pixel, target))
    for p, q in pairs_of(target, ignore, **options):
        labels = [(plane[p], plane[q]) for plane in planes]
        if votes := [1 if a == b else -1 for a, b in labels if a not in ignore and b not in ignore]:
            yield p, q, votes


def voted_pairs(target, ignore=(), **options):
    """(P, Q, w, number of votes) for every pair that has a vote."""
    for p, q, votes in ballots(target, ignore, **options):
        yield p, q, sum(votes), len(votes)


def terms(pred, target, ignore=(), **options):
    labels = by_pixel(pred)
    sums = Counter()
    for p, q, w, votes in voted_pairs(target, ignore, **options):
        f = 1 if labels[p] == labels[q] else -1
        sums["epr"] += f * w
        sums["rpm" if f * w < 0 else "rpp" if f > 0 else "rmm"] += f * w
        sums["votes"] += votes
        sums["pairs"] += 1
    scores = {
        key: sums[key] / sums["votes"] if sums["votes"] else math.nan for key in ("epr", "rpp", "rmm", "rpm")
    }
    return {**scores, "num_pairs": sums["pairs"]}


def confusion(pred, target, ignore=(), **options):
    """[[n00, n01], [n10, n11]]."""
    labels, table = by_pixel(pred), [[0, 0], [0, 0]]
    for p, q, votes in ballots(target, ignore, **options):
        for vote in votes:
            table[vote > 0][labels[p] == labels[q]] += 1
    return table


def class_confusion(pred, target, classes, ignore=(), **options):
    """That table for each class. A vote counts at both ends of its pair."""
    labels, planes = by_pixel(pred), list(map(by_pixel, target))
    tables = [[[0, 0], [0, 0]] for _ in range(classes)]
    for p, q in pairs_of(target, ignore, **options):
        for ends in ((plane[p], plane[q]) for plane in planes):
            if ends[0] not in ignore and ends[1] not in ignore:
                for label in ends:
                    if 0 <= label < classes:
                        tables[label][ends[0] == ends[1]][labels[p] == labels[q]] += 1
    return tables


def balanced(table):
    rows = [(row[right] - row[1 - right]) / sum(row) for right, row in enumerate(table) if sum(row)]
    return sum(rows) / len(rows) if rows else math.nan


def adjusted_rand(table):
    (n00, n01), (n10, n11) = table
    votes, t, j = n00 + n01 + n10 + n11, n11 + n10, n11 + n01
    if not votes:
        return math.nan
    divisor = (t + j) / 2 - t * j / votes
    return (n11 - t * j / votes) / divisor if divisor else 1


def adapted_rand_error(table):
    (n00, n01), (n10, n11) = table
    if not n01 + n10 + n11:
        return 0 if n00 else math.nan
    return 1 - 2 * n11 / (n11 + n10 + n11 + n01)


def disagreement(pred, target, ignore=(), **options):
    labels = by_pixel(pred)
    maps = [dict.fromkeys(labels, 0.0) for _ in range(2)]
    total = 0
    for p, q, w, votes in voted_pairs(target, ignore, **options):
        total += votes
        joined = labels[p] == labels[q]
        if (w < 0) == joined:
            for end in (p, q):
                maps[0 if joined else 1][end] += abs(w) / 2
    return torch.tensor([list(m.values()) for m in maps], dtype=torch.float64).view(2, *pred.shape) / max(total, 1)


def balanced_disagreement(pred, target, ignore=(), **options):
    labels, kinds = by_pixel(pred), [sum(row) for row in confusion(pred, target, ignore, **options)]
    maps = [dict.fromkeys(labels, 0.0) for _ in range(2)]
    for p, q, votes in ballots(target, ignore, **options):
        for together in (vote > 0 for vote in votes):
            if together != (labels[p] == labels[q]):
                for end in (p, q):
                    maps[together][end] += (1 if all(kinds) else 2) / kinds[together] / 4
    return torch.tensor([list(m.values()) for m in maps], dtype=torch.float64).view(2, *pred.shape)


def soft_loss(probabilities, target, ignore=(), balanced=False, **options):
    """1 - soft EPR of one image's (C, ...) probabilities, for plain autograd. 0 without a vote."""
    if len(probabilities) == 1:
        probabilities = torch.cat([1 - probabilities, probabilities])
    place = {p: i for i, p in enumerate(by_pixel(target[0]))}
    rows = [(place[p], place[q], w, votes) for p, q, w, votes in voted_pairs(target, ignore, **options)]
    if not rows:
        return probabilities.sum() * 0
    p, q, w, votes = torch.tensor(rows).T
    f = 2 * (probabilities.flatten(1)[:, p] * probabilities.flatten(1)[:, q]).sum(0) - 1
    if not balanced:
        return 1 - (f * w).sum() / votes.sum()
    together, apart = (votes + w) // 2, (votes - w) // 2
    halves = [(sign * f * kind).sum() / kind.sum() for sign, kind in ((1, together), (-1, apart)) if kind.sum()]
    return 1 - sum(halves) / len(halves)


def _overlaps(pred, target, ignore):
    for plane in target:
        points = zip(pred.flatten().tolist(), plane.flatten().tolist(), strict=True)
        if kept := [(a, b) for a, b in points if b not in ignore]:
            yield Counter(kept), Counter(a for a, _ in kept), Counter(b for _, b in kept)


def voi_terms(pred, target, ignore=()):
    def entropy(counts):
        return -sum(n / counts.total() * math.log2(n / counts.total()) for n in counts.values())

    rows = [
        (entropy(both) - entropy(b), entropy(both) - entropy(a)) for both, a, b in _overlaps(pred, target, ignore)
    ]
    split, merge = (sum(row[i] for row in rows) / len(rows) if rows else math.nan for i in range(2))
    return {"voi": split + merge, "split": split, "merge": merge}


def variation_of_information(pred, target, ignore=()):
    return voi_terms(pred, target, ignore)["voi"]


def covering(pred, target, ignore=()):
    covered = area = 0
    for both, predicted, annotated in _overlaps(pred, target, ignore):
        for b, size in annotated.items():
            covered += size * max(both[a, b] / (n + size - both[a, b]) for a, n in predicted.items())
            area += size
    return covered / area if area else math.nan


def objects_as_labels(masks):
    """Each pixel takes n + 1 for the smallest of the (N, ...) masks that holds it, the first of equals, or 0."""
    held = [{p for p, value in by_pixel(mask).items() if value} for mask in masks]
    labels = torch.zeros(masks.shape[1:], dtype=torch.int64)
    for p in by_pixel(labels):
        holders = [(len(pixels), n + 1) for n, pixels in enumerate(held) if p in pixels]
        labels[p] = min(holders, default=(0, 0))[1]
    return labels
