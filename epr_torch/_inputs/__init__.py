"""Step 1: every accepted shape, dtype and value becomes one form. All refusals and warnings about input are here.

In that form every image is a volume: a 2-D one has a depth of 1.
"""
