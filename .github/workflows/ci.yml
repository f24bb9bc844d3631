name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      # The public data may not be passed on, so the tests that need it are skipped.
      EPR_DATA: ""
      # PyTorch's CUDA libraries take gigabytes, so pip keeps no second copy of them.
      PIP_NO_CACHE_DIR: "1"
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # pip installs from a clone of this checkout
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run
