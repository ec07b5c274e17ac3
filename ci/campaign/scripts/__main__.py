"""Check random scripts against real Pyro. Run it from the repository's root, as `python -m ci.campaign.scripts`."""

import argparse
import gc
import os
import re
import sys
from collections import Counter
from pathlib import Path

from ci.campaign.log import run
from ci.campaign.scripts.generate import generate
from ci.campaign.scripts.judge import DECIDED, FAILURES, Answers, judge
from ci.campaign.scripts.script import FORMS
from ci.campaign.shrink import shrink

TRUTHS = ("agrees", "disagrees", "raises")


def gist(detail):
    """Strip the names and numbers from a message, so that like causes can be counted."""
    return re.sub(r"`[^`]*`|^\S+(?=: (only|the|its|Support))|-?\d[\d.e-]*", "_", detail)[:100]


def summarise(records, causes):
    for kind in ("unknown", "raised") if causes else ():
        seeds = {}
        for record in records:
            if record["kind"] == kind:
                seeds.setdefault(gist(record["detail"]), []).append(record["seed"])
        for cause, held in sorted(seeds.items(), key=lambda item: -len(item[1]))[:causes]:
            print(f"{len(held):5} {kind}: {cause} (seeds {', '.join(map(str, held[:3]))})")
    counts = Counter((record["kind"], record["truth"]) for record in records)
    print(f"{'Pyro':>14}" + "".join(f"{truth:>11}" for truth in TRUTHS))
    for kind in (*DECIDED, "unknown", "raised", *FAILURES):
        print(f"{kind:14}" + "".join(f"{counts[kind, truth]:11}" for truth in TRUTHS))
    judged = [record for record in records if record["kind"] != "raised"]
    decided = sum(record["kind"] in DECIDED for record in judged) / max(len(judged), 1)
    seconds = sum(record["seconds"] for record in records)
    print(f"{len(records)} scripts, {len(judged)} judged, {decided:.1%} of those decided, {seconds:.0f} s of CPU")


def show(seed, answers, shrinks):
    script = generate(seed)
    wanted = judge(script.source, answers)

    def is_alike(candidate):
        result = judge(candidate.source, answers)
        return result.kind == wanted.kind and gist(result.detail) == gist(wanted.detail)

    source = (shrink(script, is_alike, FORMS) if shrinks else script).source
    print("# seed {}: {}; Pyro {}: {}\n{}".format(seed, *judge(source, answers), source), flush=True)


def compare_shapes(seeds):
    from ci.campaign.scripts import shapes  # torch takes seconds to import

    totals, scripts = Counter(), 0
    for seed in seeds:
        counts, wrong = shapes.judge(generate(seed).source)
        totals, scripts = totals + counts, scripts + bool(counts)
        for line in wrong:
            print(f"seed {seed}: {line}", flush=True)
    print(f"{scripts} scripts whose sides agree; their sites:", *(f"{totals[kind]} {kind};" for kind in shapes.KINDS))
    return int(totals["wrong"] > 0)


def main():
    parser = argparse.ArgumentParser(prog="python -m ci.campaign.scripts", description=__doc__)
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--scripts", type=int, default=5_000)
    parser.add_argument("--log", type=Path, help="save each result here, and resume from it")
    parser.add_argument("--answers", type=Path, help="keep what Pyro did with each script here, for later campaigns")
    parser.add_argument("--causes", type=int, default=0, metavar="N", help="list the N commonest causes of `unknown`")
    parser.add_argument("--show", type=int, nargs="+", default=(), metavar="SEED", help="print these scripts")
    parser.add_argument("--shrink", type=int, nargs="+", default=(), metavar="SEED", help="print these, made small")
    parser.add_argument("--shapes", action="store_true", help="compare the sites' shapes, and not the verdicts")
    options = parser.parse_args()
    if options.scripts < 1:
        parser.error("--scripts must be at least 1")
    os.environ.setdefault("PYROGUARD_DEBUG", "1")  # This makes an internal error raise.
    gc.set_threshold(100_000)  # Each full collection walks all of torch.
    answers = Answers(options.answers)
    for seed in (*options.show, *options.shrink):
        show(seed, answers, shrinks=seed in options.shrink)
    if options.show or options.shrink:
        return 0
    seeds = range(options.start, options.start + options.scripts)
    if options.shapes:
        return compare_shapes(seeds)
    records = list(run(seeds, lambda seed: judge(generate(seed).source, answers)._asdict(), options.log, FAILURES))
    summarise(records, options.causes)
    return int(any(record["kind"] in FAILURES for record in records))


if __name__ == "__main__":
    sys.exit(main())
