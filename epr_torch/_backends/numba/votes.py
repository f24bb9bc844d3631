"""What the pair kernels do for two vectors of anchors, one below the other: count the votes on their pairs.

Each function takes the laid-out maps of one `length`, the two vectors' `places`, how many `offsets` of their
`strip` each has inside the image, and the `sums` to add to. `ignores` is None if no pixel is ignored, and Numba
then leaves out the loops that look for such pixels.
"""

from typing import Any

import numpy as np

from epr_torch._backends.numba.runtime import helper
from epr_torch._backends.numba.simd import lanes_of, load, minimum, splat, total

# The rows of a strip's list of offsets: the distance to the partner in the indices and in rows, and how many pairs
# inside the image come before the offset.
JUMP, DY, PAIRS = range(3)


@helper
def add_agreement(
    preds: Any, target: Any, length: int, ignores: Any, places: Any, offsets: Any, strip: Any, sums: Any
) -> None:
    """The votes for the prediction, and those against it.

    Loads are what takes the time. From its `shared` offset on, the upper vector's partners are the lower one's
    first, so both are compared with one load.
    """
    (upper, lower), (n, m, shared) = places, offsets
    lanes, split = lanes_of(preds), min(shared, n) if m else n
    zero, predicted, predicted_below = splat(preds, 0, lanes), load(preds, upper, lanes), load(preds, lower, lanes)
    origin = 0
    while origin < len(target):
        label, label_below = load(target, origin + upper, lanes), load(target, origin + lower, lanes)
        wrong, silent = _against(preds, target, ignores, origin, upper, strip, 0, split)
        wrong_below, silent_below = _against(preds, target, ignores, origin, lower, strip, n - split, m)
        if ignores is None:
            for o in range(split, n):
                there = upper + strip[JUMP, np.uint64(o)]
                other, guess = load(target, origin + there, lanes), load(preds, there, lanes)
                wrong -= (other == label) ^ (guess == predicted)
                wrong_below -= (other == label_below) ^ (guess == predicted_below)
            votes = strip[PAIRS, n] + strip[PAIRS, m]
        else:
            both = zero
            for o in range(split, n):
                there = upper + strip[JUMP, np.uint64(o)]
                other, guess = load(target, origin + there, lanes), load(preds, there, lanes)
                both -= other == zero
                wrong -= ((other == label) ^ (guess == predicted)) & (other != zero)
                wrong_below -= ((other == label_below) ^ (guess == predicted_below)) & (other != zero)
            voting, voting_below = (
                splat(preds, n, lanes) - silent - both,
                splat(preds, m, lanes) - silent_below - both,
            )
            votes = total((voting & (label != zero)) + (voting_below & (label_below != zero)))
        against = total((wrong & (label != zero)) + (wrong_below & (label_below != zero)))
        sums[0] += votes - against
        sums[1] += against
        origin += length


@helper
def _against(
    preds: Any, target: Any, ignores: Any, origin: int, here: int, strip: Any, start: int, stop: int
) -> Any:
    """For one vector and some offsets: the votes against the prediction, and the pairs without a vote."""
    lanes = lanes_of(preds)
    label, predicted = load(target, origin + here, lanes), load(preds, here, lanes)
    wrong = silent = zero = splat(preds, 0, lanes)
    if ignores is None:  # the padding differs from every label and every prediction
        for o in range(start, stop):
            there = here + strip[JUMP, np.uint64(o)]
            wrong -= (load(target, origin + there, lanes) == label) ^ (load(preds, there, lanes) == predicted)
    else:
        for o in range(start, stop):
            there = here + strip[JUMP, np.uint64(o)]
            other = load(target, origin + there, lanes)
            silent -= other == zero
            wrong -= ((other == label) ^ (load(preds, there, lanes) == predicted)) & (other != zero)
    return wrong, silent


@helper
def add_table(
    preds: Any, target: Any, length: int, ignores: Any, places: Any, offsets: Any, strip: Any, sums: Any
) -> None:
    """n00, n01, n10 and n11."""
    lanes = lanes_of(preds)
    zero = splat(preds, 0, lanes)
    for i in range(2):
        here, n, origin = places[i], offsets[i], 0
        predicted = load(preds, here, lanes)
        while origin < len(target):
            label = load(target, origin + here, lanes)
            silent = together = joined = both = zero
            if ignores is None:
                for o in range(n):
                    there = here + strip[JUMP, np.uint64(o)]
                    agrees, same = (
                        load(target, origin + there, lanes) == label,
                        load(preds, there, lanes) == predicted,
                    )
                    together -= agrees
                    joined -= same
                    both -= agrees & same
                votes = strip[PAIRS, n]
            else:
                for o in range(n):
                    there = here + strip[JUMP, np.uint64(o)]
                    other = load(target, origin + there, lanes)
                    same = (load(preds, there, lanes) == predicted) & (other != zero)
                    silent -= other == zero
                    together -= other == label
                    joined -= same
                    both -= same & (other == label)
                votes = total((splat(preds, n, lanes) - silent) & (label != zero))
            kept = label != zero
            t, j, n11 = total(together & kept), total(joined & kept), total(both & kept)
            sums[0] += votes - t - j + n11
            sums[1] += j - n11
            sums[2] += t - n11
            sums[3] += n11
            origin += length


@helper
def add_terms(
    preds: Any, target: Any, length: int, ignores: Any, places: Any, offsets: Any, strip: Any, sums: Any
) -> None:
    """RPP's, RMM's and RPM's sums, the votes, and the pairs with a vote."""
    lanes = lanes_of(preds)
    zero = splat(preds, 0, lanes)
    for i in range(2):
        here = places[i]
        rpp = rmm = size = votes = voted = zero
        for o in range(offsets[i]):
            there = here + strip[JUMP, np.uint64(o)]
            together, voting = tally(target, length, here, there, zero)
            # w is `together - apart`: taking off the smaller leaves |w| on the winning side.
            tied = minimum(together, voting - together)
            joined = load(preds, here, lanes) == load(preds, there, lanes)
            rpp += (together - tied) & joined
            rmm += (voting - together - tied) & (joined == zero)
            size += voting - tied - tied
            votes += voting
            voted -= voting != zero
        sums[0] += total(rpp)
        sums[1] += total(rmm)
        sums[2] -= total(size - rpp - rmm)
        sums[3] += total(votes)
        sums[4] += total(voted)


@helper
def add_votes(
    preds: None, target: Any, length: int, ignores: Any, places: Any, offsets: Any, strip: Any, sums: Any
) -> None:
    """The votes for "together", and those for "apart"."""
    zero = splat(target, 0, lanes_of(target))
    for i in range(2):
        all_together = all_votes = zero
        for o in range(offsets[i]):
            together, voting = tally(target, length, places[i], places[i] + strip[JUMP, np.uint64(o)], zero)
            all_together += together
            all_votes += voting
        sums[0] += total(all_together)
        sums[1] += total(all_votes - all_together)


@helper
def tally(target: Any, length: int, here: int, there: int, zero: Any) -> Any:
    """For as many pairs as `zero` has lanes: how many annotators put each together, and how many vote at all."""
    lanes = lanes_of(zero)
    together = voting = zero
    origin = 0
    while origin < len(target):
        a, b = load(target, origin + here, lanes), load(target, origin + there, lanes)
        kept = (a != zero) & (b != zero)
        voting -= kept
        together -= kept & (a == b)
        origin += length
    return together, voting
