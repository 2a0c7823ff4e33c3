# Checked against GitHub's schema by `make lint`. It has not been run on GitHub.
name: site
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  build:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make docs
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site
