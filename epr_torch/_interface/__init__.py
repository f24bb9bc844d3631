"""How the public classes and functions explain themselves: their docstrings, attributes and `repr`."""
