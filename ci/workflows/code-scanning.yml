# Copy to .github/workflows/. Replace OWNER with the account that hosts pyroguard, and main with a commit.
name: pyroguard code scanning
on: [push, pull_request]
permissions:
  actions: read # The upload needs this in a private repository.
  contents: read
  security-events: write
jobs:
  scan:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: OWNER/pyroguard@main
        with:
          paths: .
          args: --strict
          sarif-file: pyroguard.sarif
      # The step above fails when it finds an error, which is when the report matters most.
      - if: ${{ !cancelled() && hashFiles('pyroguard.sarif') != '' }}
        uses: github/codeql-action/upload-sarif@v4
        with:
          sarif_file: pyroguard.sarif
          category: pyroguard
