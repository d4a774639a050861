"""Run every program in docs/from_r.md, each of which checks itself against known figures.

    python -m benchmarks.from_r FOLDER

docs/reproductions.md says which files the folder must hold.
"""

import contextlib
import re
import sys

import jax

from benchmarks.timing import ROOT

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", False)  # as a reader would run it
    programs = re.findall(r"^```py(?:thon)?\n(.*?)^```", (ROOT / "docs" / "from_r.md").read_text(), re.S | re.M)
    with contextlib.chdir(sys.argv[1]):
        exec("\n".join(programs), {})
    print(f"All {len(programs)} programs ran, and agree with their figures.")
