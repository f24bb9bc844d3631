"""One module for each command, with `add_arguments(parser)` and `run(args) -> exit status`.

A module's docstring is the command's help, and the first line of that is its summary. `run` checks the call, and
only then imports from `work`.
"""
