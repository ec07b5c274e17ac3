"""Try every metamorphic relation on every script below some folders."""

import argparse
import sys
from pathlib import Path

from ci.metamorphic.relations import RELATIONS, applies, find_programs, violation


def main():
    parser = argparse.ArgumentParser(prog="python -m ci.metamorphic", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--relations", nargs="+", choices=RELATIONS, default=RELATIONS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    programs = [program for folder in options.folders for program in find_programs(folder)]
    trials = [(name, program, seed) for program in programs for name in options.relations for seed in options.seeds]
    trials = [trial for trial in trials if applies(*trial[:2])]
    failures = 0
    for relation, program, seed in trials:
        if fault := violation(relation, program, seed):
            failures += 1
            print(f"{relation} {program.name} (seed {seed}): {fault}", flush=True)
    print(f"{failures} violations in {len(trials)} trials of {len(programs)} scripts")
    return bool(failures or not trials)


if __name__ == "__main__":
    sys.exit(main())
