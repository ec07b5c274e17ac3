- id: pyroguard
  name: pyroguard
  description: Prove that each Pyro guide agrees with its model.
  entry: pyroguard check --force-exclude
  language: python
  types_or: [python, jupyter]
  # One run sees all the staged files, and finds the files that import them.
  require_serial: true
  minimum_pre_commit_version: "2.9.2"
