"""Step 3: kernels take the pixels to a few counts.

`contract` says what a back end does, and `choice` picks one. `portable` does all of it in plain PyTorch.
`numba` and `triton` derive from that, and replace what they can do faster.
"""
