"""Score one BSDS500 image: its gPb-owt-ucm segmentation against all of its annotators.

python examples/score_bsds.py DATA [ID]
"""

import argparse
from pathlib import Path

from scipy import io, ndimage

from epr_torch import functional as F
from epr_torch.io import read_labels

parser = argparse.ArgumentParser(description="Score one BSDS500 image against its annotators.")
parser.add_argument("data", type=Path, help="a folder with BSDS500's groundTruth and ucm2 somewhere below it")
parser.add_argument("id", nargs="?", default="100007", help="default: %(default)s")
args = parser.parse_args()


def find(kind: str) -> Path:
    pattern = f"{kind}/*/{args.id}.mat"
    return next(args.data.rglob(pattern), None) or parser.error(f"found no {pattern} below {args.data}")


target = read_labels(find("groundTruth"))  # (K, H, W): one map for each annotator
regions, _ = ndimage.label(io.loadmat(find("ucm2"))["ucm2"] <= 0.12, [[1, 1, 1]] * 3)
preds = regions[1::2, 1::2]  # a ucm2 is double-size, with its contours between the pixels

print(f"image {args.id}, {len(target)} annotators")
print(f"EPR      {F.extended_probabilistic_rand(preds, target):.4f}")
print(f"PRI      {F.probabilistic_rand(preds, target, pairs='all'):.4f}")
print(f"VOI      {F.variation_of_information(preds, target):.4f}")
print(f"covering {F.segmentation_covering(preds, target):.4f}")
