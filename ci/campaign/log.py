"""A campaign logs its results as JSON lines, so that it can resume."""

import json
import time


def read(path):
    return map(json.loads, path.read_text(encoding="utf-8").splitlines() if path and path.exists() else ())


def append(path, record):
    if path:
        with path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")


def run(seeds, attempt, log, failures):
    """Yield one record for each seed, without rerunning those that the log already has."""
    done = {record["seed"]: record for record in read(log)}
    for seed in seeds:
        if seed not in done:
            start = time.process_time()
            done[seed] = {"seed": seed, **attempt(seed), "seconds": round(time.process_time() - start, 3)}
            append(log, done[seed])
        if done[seed]["kind"] in failures:
            print("seed {seed}: {kind}: {detail}".format(**done[seed]), flush=True)
        yield done[seed]
