"""Step 3: kernels take the pixels to a few counts.

`portable` does every job in plain PyTorch. `numba` and `triton` are fast paths for some of its jobs, and
`choice.run` takes one of them where it supports the request.
"""
