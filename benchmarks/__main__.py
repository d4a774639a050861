"""Run the speed suites, keep the results of this JAX release, and rewrite the tables in docs/benchmarks.md.

Arguments name the suites to run; by default all of them. With `report`, it only rewrites the tables.
"""

import importlib
import json
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.report import RESULTS, write_tables

SUITES = (
    "jobs",
    "waiting",
    "evaluation",
    "grid",
    "kalman_grid",
    "kernels",
    "states",
    "fitting",
    "large_fits",
    "emissions",
    "scale",
    "numpyro_speed",
)
PACKAGES = "jax", "deeptime", "dynamax", "hmmlearn", "statsmodels", "filterpy", "numpyro"


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    processor = name[1] if name else platform.processor()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def main(suites):
    path = RESULTS / f"jax-{'.'.join(version('jax').split('.')[:2])}.json"
    RESULTS.mkdir(exist_ok=True)
    for suite in suites:
        results = importlib.import_module(f"benchmarks.{suite}").run()
        record = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps(record | {"machine": machine(), suite: results}, indent=1) + "\n")


if __name__ == "__main__":
    if sys.argv[1:] != ["report"]:
        main(sys.argv[1:] or SUITES)
    write_tables()
