"""Step 4: from counts to scores. A score is a few lines on a pair confusion table or a contingency table.

To add a measure, write those lines in `rand` or `regions`, and list it in `catalogue`. The loss's formula is in
`_backends/portable/loss.py`, since its kernels work out the gradient in the same pass.
"""
