# Copy to .github/workflows/. Replace OWNER with the account that hosts pyroguard, and main with a commit.
name: pyroguard
on: [push, pull_request]
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: OWNER/pyroguard@main
