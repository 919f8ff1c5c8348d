"""`zrls drive --check`: asking before the car moves, and printing what was found."""

import sys

from zrls_gym.experiments.drive.check import check_car
from zrls_gym.experiments.report import print_table, to_json
from zrls_gym.hardware.link import Link
from zrls_gym.hardware.settings import MAX_DEAD_BAND

_RESULTS = {True: "ok", False: "FAILED", None: "skipped"}


def report_checks(link: Link, yes: bool, as_json: bool) -> int:
    """Run the checks, moving the car unasked if `yes`, and return the exit code."""
    checks = list(check_car(link, lambda: yes or _ask()))
    failed = [check for check in checks if check.passed is False]
    options = " ".join(check.option for check in checks if check.option)
    if as_json:
        rows = [{**c._asdict(), "mend": c.mend if c in failed else None} for c in checks]
        print(to_json({"url": link.url, "checks": rows, "options": options}))
    else:
        table = [[check.name, _RESULTS[check.passed], check.found] for check in checks]
        print_table(f"The car at {link.url}", ["check", "result", "found"], table)
        for check in failed:
            print(f"{check.name}: {check.mend}")
        if options:
            print(f"Options for this car, as it is loaded now: {options}")
    return int(bool(failed))


def _ask() -> bool:
    print(
        f"For about 40 s the car will crawl forward, left and back, unshielded, at up to "
        f"{MAX_DEAD_BAND} m/s. Is there a metre of free floor all round it? [y/N] ",
        end="",
        file=sys.stderr,
        flush=True,
    )
    return sys.stdin.readline().strip().lower() in ("y", "yes")
