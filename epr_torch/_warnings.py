"""Warnings about input. The command line imports this before PyTorch, so it must stay free of it."""


class InputWarning(UserWarning):
    """The input was accepted, but it may not be read as it was meant. The message names the way out."""
