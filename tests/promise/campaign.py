"""Tries the promise on many random specs.

    python -m tests.promise.campaign --specs 2000 --out build/promise.jsonl
    python -m tests.promise.campaign --show 17

Each outcome is a line of the file, so the same command resumes a run. Exits with 1 on any fault.
"""

import argparse
import dataclasses
import json
import statistics
import time
import traceback
from collections import Counter
from pathlib import Path

import tomli_w

from tests.promise import specs, trial


def attempt(seed):
    case, started = specs.draw(seed), time.process_time()
    try:
        outcome = trial.run(case, seed)
    except Exception:
        outcome = trial.Outcome(case.features, faults={"error": traceback.format_exc(-1).strip()})
    return {"seed": seed, "seconds": time.process_time() - started, **dataclasses.asdict(outcome)}


def finished(path):
    """Return the outcomes in a file by seed, without a last line that was cut short."""
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return {row["seed"]: row for row in map(json.loads, lines)}


def report(rows):
    proven = [row for row in rows if row["proven"]]
    drawn, shown = (Counter(f for row in part for f in row["features"]) for part in (rows, proven))
    lines = [f"{name:22}{shown[name]:5} of {count} proven" for name, count in sorted(drawn.items())]
    lines += [
        f"seed {row['seed']}: {kind}: {what}"
        for row in rows
        for kind, what in row["faults"].items()
    ]
    lines += [
        f"homes: {dict(Counter(row['home'] for row in rows))}",
        f"{len(proven)} of {len(rows)} specs proven ({len(proven) / len(rows):.1%}), "
        f"{sum(bool(row['faults']) for row in rows)} with a fault, "
        f"in {sum(row['seconds'] for row in rows):.0f} CPU seconds",
    ]
    if proven:
        lines.append(
            f"of those proven: {sum(row['promised_steps'] for row in proven)} promised steps, "
            f"{sum(row['home_starts'] for row in proven)} starts at home, "
            f"{sum(row['violates_unshielded'] for row in proven)} violate with no shield, "
            f"median reach {statistics.median(row['reach'] for row in proven):.0%} of the limit"
        )
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--specs", type=int, default=2000, help="how many seeds to try")
    parser.add_argument("--equations", action="store_true", help="with rate, parameters, hidden")
    parser.add_argument("--out", type=Path, default=Path("build/promise.jsonl"))
    parser.add_argument("--show", type=int, metavar="SEED", help="print one spec and its outcome")
    options = parser.parse_args(arguments)
    if options.show is not None:
        print(tomli_w.dumps(specs.draw(options.show).spec))
        row = attempt(options.show)
        print(json.dumps(row, indent=2))
        return int(bool(row["faults"]))
    rows, first = finished(options.out), specs.EQUATIONS * options.equations
    seeds = range(first, first + options.specs)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a+b", buffering=0) as file:
        file.truncate(options.out.read_bytes().rfind(b"\n") + 1)
        try:
            for seed in seeds:
                if seed not in rows:
                    rows[seed] = attempt(seed)
                    file.write(json.dumps(rows[seed]).encode() + b"\n")
        except KeyboardInterrupt:
            print("Interrupted. The same command resumes.")
    asked = [row for seed, row in rows.items() if seed in seeds]
    print(report(asked) if asked else "No spec was tried.")
    return int(len(asked) < options.specs or any(row["faults"] for row in asked))


if __name__ == "__main__":
    raise SystemExit(main())
