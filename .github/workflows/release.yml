# Builds what a release offers, and publishes nothing. It has been checked with actionlint, but has not yet run.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make wheel-check docs
      - name: Check that the tag names this version
        if: github.ref_type == 'tag'
        run: test "$GITHUB_REF_NAME" = "v$(.venv/bin/python -c 'import distpu; print(distpu.__version__)')"
      - run: .venv/bin/python -m build
      - run: .venv/bin/python deploy/qgis/build.py --address "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
      - uses: actions/upload-artifact@v4
        with:
          name: distpu
          path: |
            dist
            build/manual
