name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  check:
    name: ${{ matrix.command }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    # .ci/run needs root for SLURM, and Debian's Chromium: Ubuntu's is a snap.
    container:
      image: python:3.11-bookworm
      options: --init # Reaps the processes that tests kill.
    strategy:
      fail-fast: false
      matrix:
        command: [.ci/run, make package, make lowest]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - name: Let root read a checkout that another user owns
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          git config --global --add safe.directory "$GITHUB_WORKSPACE/.git"
      - run: ${{ matrix.command }}
