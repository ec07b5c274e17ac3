"""Check random pairs against real Pyro. Run it from the repository's root, as `python -m ci.campaign`."""

import argparse
import gc
import os
import sys
from collections import Counter
from pathlib import Path

from ci.campaign.generate import generate
from ci.campaign.judge import DECIDED, FAILURES, SCRUTINY, judge
from ci.campaign.log import run
from ci.campaign.shrink import shrink


def attempt(seed):
    pair = generate(seed)
    return {"planted": pair.planted, **judge(pair.source, suspect=pair.planted)._asdict()}


def summarise(records):
    counts = Counter((record["kind"], record["planted"]) for record in records)
    print(f"{'':28}{'no fault':>10}{'planted':>10}")
    for kind in (*DECIDED, "unknown", "slow", *FAILURES):
        print(f"{kind:28}{counts[kind, False]:10}{counts[kind, True]:10}")
    decided = sum(record["kind"] in DECIDED for record in records) / len(records)
    seconds = sum(record["seconds"] for record in records)
    print(f"{len(records)} pairs, {decided:.1%} decided, {seconds:.0f} s of CPU")


def show_shrunk(seed):
    pair = generate(seed)
    kind = judge(pair.source, seconds=60).kind
    small = shrink(pair, lambda candidate: judge(candidate.source, search=SCRUTINY, seconds=60).kind == kind)
    print("# seed {}: {}: {}\n{}".format(seed, *judge(small.source, seconds=60), small.source))


def main():
    parser = argparse.ArgumentParser(prog="python -m ci.campaign", description=__doc__)
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--pairs", type=int, default=20_000)
    parser.add_argument("--log", type=Path, help="save each result here, and resume from it")
    parser.add_argument("--shrink", type=int, nargs="+", metavar="SEED", help="print these pairs, made small")
    options = parser.parse_args()
    os.environ.setdefault("PYROGUARD_DEBUG", "1")  # This makes an internal error raise.
    sys.setrecursionlimit(10_000)
    gc.freeze()  # Otherwise each collection walks all of torch.
    gc.set_threshold(100_000)
    if options.shrink:
        for seed in options.shrink:
            show_shrunk(seed)
        return 0
    if options.pairs < 1:
        parser.error("--pairs must be at least 1")
    records = list(run(range(options.start, options.start + options.pairs), attempt, options.log, FAILURES))
    summarise(records)
    return int(any(record["kind"] in FAILURES for record in records))


if __name__ == "__main__":
    sys.exit(main())
