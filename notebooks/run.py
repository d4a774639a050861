"""Execute every notebook in this folder, or those that are named, and leave the files as they are."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

SECONDS_FOR_A_CELL = 900


def execute(path: Path) -> None:
    # With no folders to search, the kernel is this interpreter's, whichever others the user has registered.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(nbformat.read(path, as_version=4), km=kernel, timeout=SECONDS_FOR_A_CELL)
    # An empty folder keeps whatever a notebook saves out of the checkout.
    with tempfile.TemporaryDirectory() as folder:
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        client.execute(cwd=folder, env=environment, cleanup_kc=True)


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:]] or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        sys.exit(f"There is no notebook in {Path(__file__).parent}.")
    failed = []
    for path in paths:
        print(f"Running {path.name}", flush=True)
        try:
            execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(error, file=sys.stderr, flush=True)
            failed.append(path.name)
    if failed:
        sys.exit(f"{len(failed)} of {len(paths)} notebooks failed: {', '.join(failed)}")
    print(f"All {len(paths)} notebooks ran.")


if __name__ == "__main__":
    main()
