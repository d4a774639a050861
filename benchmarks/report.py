"""The tables of docs/benchmarks.md, from the results of the newest JAX release."""

import json
from pathlib import Path
from statistics import geometric_mean

from benchmarks.timing import publish, replace

RESULTS = Path(__file__).parent / "results"
PAGE = "benchmarks.md"
LETTERS = {"deeptime": "t", "dynamax": "d", "hmmlearn": "h", "statsmodels": "s"}
LISTS = {
    "first": ["waiting"],
    "judging": ["evaluation"],
    "states": ["states"],
    "kernels": ["kernels"],
    "others": ["fitting", "large_fits", "emissions", "numpyro_speed"],
}


def amount(value, unit=None):
    if unit == "bytes":
        return f"{value / 1e6:,.0f} MB"
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"


def times(ratio):
    text = f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.1f}x" if ratio >= 1 else f"{min(ratio, 0.99):.2f}x"
    return text if ratio >= 1 else f"**{text}**"


def ratio_of(result):
    return result["theirs"] / result["ours"]


def write_list(name, results):
    rows = [
        [
            f"{r['work']}: {r['note']}" if "note" in r else r["work"],
            amount(r["ours"]),
            r["peer"],
            times(ratio_of(r)) if r["theirs"] else "",
        ]
        for r in results
    ]
    publish(PAGE, name, ["Work", "jswitch", "Beside", "Ratio"], rows)


def write_jobs(results):
    def line(r):
        was_stopped = r["gain"] is None
        return [
            r["work"],
            amount(r["ours"]),
            "" if r["release"] is None else "over " * was_stopped + times(r["release"] / r["ours"]),
            "" if was_stopped else f"{round(r['gain'], 1) + 0:+.1f}",
            r["peer"],
            times(ratio_of(r)) if r["peer"] else "",
        ]

    header = ["Job", "jswitch", "Beside 0.2.0", "Score, less 0.2.0's", "Peer", "Beside the peer"]
    publish(PAGE, "jobs", header, list(map(line, results)))


def write_grid(name, results):
    """A row for each case and a column for each verb, with the letter of the fastest peer."""
    cases = {}
    for r in results:
        cases.setdefault(r["work"], {})[r["verb"]] = (
            f"{times(ratio_of(r))} {LETTERS[r['peer']]}" if r["peer"] else "peers fail"
        )
    verbs = [verb[0].upper() + verb[1:] for verb in next(iter(cases.values()))]
    publish(PAGE, name, ["Case", *verbs], [[case, *cells.values()] for case, cells in cases.items()])


def cells_of(record):
    return [result for result in record.get("grid", []) if "verb" in result]


def write_releases(records):
    rows = []
    for release, record in records.items():
        ratios = [ratio_of(result) for result in cells_of(record) if result["peer"]]
        mean, won = times(geometric_mean(ratios)), f"{sum(ratio >= 1 for ratio in ratios)} of {len(ratios)}"
        rows.append([f"JAX {release}", mean, won, times(min(ratios))])
    publish(PAGE, "releases", ["Release", "Geometric mean", "Cells that jswitch wins", "Worst cell"], rows)


def write_growth(records):
    rows = {}
    for record in records.values():
        for r in record["scale"]:
            growth = f", {1 / ratio_of(r):.1f} times as much" if r["theirs"] else ""
            rows.setdefault(r["work"], []).append(amount(r["ours"], r.get("unit")) + growth)
    header = ["Work", *(f"JAX {release}" for release in records)]
    publish(PAGE, "growth", header, [[work, *cells] for work, cells in rows.items()])


def write_tables():
    records = {path.stem.removeprefix("jax-"): json.loads(path.read_text()) for path in RESULTS.glob("*.json")}
    releases = sorted(records, key=lambda release: list(map(int, release.split("."))), reverse=True)
    newest = records[releases[0]]

    def having(suite):
        return {release: records[release] for release in releases if suite in records[release]}

    limits = [result for result in newest.get("grid", []) if "verb" not in result]
    for name, suites in LISTS.items():
        results = [result for suite in suites for result in newest.get(suite, [])]
        write_list(name, results + limits if name == "others" else results)
    for name, results in {"grid": cells_of(newest), "kalman": newest.get("kalman_grid")}.items():
        if results:
            write_grid(name, results)
    write_jobs(newest["jobs"])
    write_releases(having("grid"))
    write_growth(having("scale"))
    replace(PAGE, "machines", "\n".join(f"- {records[release]['machine']}." for release in releases))
