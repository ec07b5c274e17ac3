"""Hold the dependence graph against autograd. Run it from the root, as `python -m ci.campaign.dependence`."""

import argparse
import sys
from collections import Counter

from ci.campaign.dependence.generate import generate
from ci.campaign.dependence.judge import FAILURES, OUTCOMES, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model and its outcomes")
    options = parser.parse_args()
    if options.show is not None:
        print(source := generate(options.show))
        print(*(f"{name} -> {site}: {outcome}" for (name, site), outcome in judge(source).items()), sep="\n")
        return 0
    counts, seeds = Counter(), {outcome: [] for outcome in OUTCOMES}
    for seed in range(options.first, options.first + options.models):
        outcomes = judge(generate(seed)).values()
        counts.update(outcomes)
        for outcome in set(outcomes):
            seeds[outcome].append(seed)
    for outcome in OUTCOMES:
        print(f"{outcome:18}{counts[outcome]:7}  seeds {', '.join(map(str, seeds[outcome][:8])) or '-'}")
    return any(counts[outcome] for outcome in FAILURES)


if __name__ == "__main__":
    sys.exit(main())
