name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the package is also installed from this clone
      - uses: actions/setup-python@v5
        with:
          python-version: | # the last is the default, and the first gets the other BayesFlow version
            3.13
            3.11
      - run: .ci/run
