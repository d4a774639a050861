"""Timing two programs side by side."""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

ROOT = Path(__file__).parent.parent


def once(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(*functions, seconds=1.5, least=3, warm=False):
    """The best warm time of each function, and its result. They take turns, so that noise falls on all alike."""
    results = [] if warm else [once(function)[1] for function in functions]
    best, began, rounds = [np.inf] * len(functions), time.perf_counter(), 0
    while rounds < least or time.perf_counter() - began < seconds:
        best = [min(record, once(function)[0]) for record, function in zip(best, functions, strict=True)]
        rounds += 1
    return best, results


def row(work, peer, ours, theirs=None, **facts):
    ratio = "" if theirs is None else f", {peer} {theirs:.4g}: {theirs / ours:.3g}x"
    print(" ".join([work, *facts.values()]) + f": {ours:.4g}{ratio}", flush=True)
    return {"work": work, "peer": peer, "ours": ours, "theirs": theirs} | facts


def agree(ours, theirs, tolerance=1e-7):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def in_new_process(module, *arguments, **environment):
    """The numbers on the last line that a module prints."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=os.environ | environment
    ).stdout
    return [float(word) for word in output.splitlines()[-1].split()]


def publish(page, name, header, rows):
    """Print a table, and put it between its two markers in a page of the docs."""
    lines = [header, ["---"] * len(header), *rows]
    replace(page, name, "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))


def replace(page, name, text):
    print(text)
    path, opening, closing = ROOT / "docs" / page, f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
    before, rest = path.read_text().split(opening)
    path.write_text(before + opening + text + rest[rest.index(closing) :])
