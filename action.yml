name: pyroguard
description: Prove that each Pyro guide agrees with its model, and annotate the lines where one doesn't.
branding:
  icon: shield
  color: orange

inputs:
  paths:
    description: Files and folders to check, separated by spaces or newlines. Quote a path that has a space.
    default: ""
  args:
    description: More arguments for `pyroguard check`, such as `--strict`.
    default: ""
  sarif-file:
    description: Where to write a SARIF report as well, for github/codeql-action/upload-sarif.
    default: ""

runs:
  using: composite
  steps:
    - id: python
      uses: actions/setup-python@v5
      with:
        python-version: "3.13"
        update-environment: false

    - name: Install pyroguard
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
      run: |
        "$PYTHON" -m venv "$RUNNER_TEMP/pyroguard"
        "$PYTHON" -m pip --python "$RUNNER_TEMP/pyroguard" install --quiet --disable-pip-version-check "$GITHUB_ACTION_PATH"

    # Inputs go through the environment, so that no shell reads them as code.
    - name: Check
      shell: bash
      env:
        PYTHON: ${{ steps.python.outputs.python-path }}
        PYROGUARD_PATHS: ${{ inputs.paths }}
        PYROGUARD_ARGS: ${{ inputs.args }}
        PYROGUARD_SARIF_FILE: ${{ inputs.sarif-file }}
      run: |
        "$PYTHON" "$GITHUB_ACTION_PATH/ci/action.py" "$RUNNER_TEMP/pyroguard"
