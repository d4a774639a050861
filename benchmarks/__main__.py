"""Run the speed suites, keep the results of this JAX release, and rewrite the table in docs/benchmarks.md.

Arguments name the suites to run; by default all of them.
"""

import importlib
import json
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.timing import publish, replace

SUITES = ("regimes", "states", "fitting", "scale", "numpyro_speed")
PACKAGES = ("jax", "dynamax", "hmmlearn", "statsmodels", "filterpy", "numpyro")
RESULTS = Path(__file__).parent / "results"


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    processor = name[1] if name else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def amount(value, unit):
    if unit == "bytes":
        return f"{value / 1e6:,.0f} MB"
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def cells(result):
    if result is None:
        return ["", ""]
    ours, theirs, target = result["ours"], result["theirs"], result["target"]
    if theirs is None:
        return [amount(ours, result.get("unit")), ""]
    ratio = f"{theirs / ours:,.0f}x" if theirs >= 100 * ours else f"{theirs / ours:.3g}x"
    if target is not None:
        ratio = f"{ratio} ({target:.3g})" if theirs >= target * ours else f"**{ratio} ({target:.3g}, missed)**"
    return [amount(ours, result.get("unit")), ratio]


def write_table():
    records = {path.stem: json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))}
    columns = [
        {(r["work"], r["peer"]): r for suite in SUITES for r in record.get(suite, [])} for record in records.values()
    ]
    keys = dict.fromkeys(key for column in columns for key in column)
    header = [
        "Work",
        "Beside",
        *(f"{title}, JAX {name[4:]}" for name in records for title in ("jswitch", "Ratio (target)")),
    ]
    publish(
        "benchmarks.md",
        "speed",
        header,
        [[*key, *(c for column in columns for c in cells(column.get(key)))] for key in keys],
    )
    replace("benchmarks.md", "machines", "\n".join(f"- {record['machine']}." for record in records.values()))


def main(suites):
    path = RESULTS / f"jax-{'.'.join(version('jax').split('.')[:2])}.json"
    RESULTS.mkdir(exist_ok=True)
    for suite in suites:
        results = importlib.import_module(f"benchmarks.{suite}").run()
        record = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(record | {"machine": machine(), suite: results}, indent=1) + "\n")
    write_table()


if __name__ == "__main__":
    main(sys.argv[1:] or SUITES)
