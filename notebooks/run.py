"""Execute every notebook in this folder, or those that are named. With `--store`, keep their outputs in the files."""

import base64
import io
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from PIL import Image

SECONDS_FOR_A_CELL = 900


def execute(path: Path) -> nbformat.NotebookNode:
    # With no folders to search, the kernel is this interpreter's, whichever others the user has registered.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        nbformat.read(path, as_version=4),
        km=kernel,
        timeout=SECONDS_FOR_A_CELL,
        record_timing=False,
        coalesce_streams=True,
    )
    # An empty folder keeps whatever a notebook saves out of the checkout.
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":
            # Two kernels that start at once can choose the same port, but not the same file.
            kernel.transport, kernel.ip = "ipc", str(Path(folder) / "kernel")
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        # NumPyro's import of tqdm warns in any kernel that has no widgets.
        environment["PYTHONWARNINGS"] = "ignore:IProgress not found"
        return client.execute(cwd=folder, env=environment, cleanup_kc=True)


def smaller(png: str) -> str:
    """With a palette, a figure takes a third of the space."""
    image, result = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(dither=Image.Dither.NONE).save(result, "png", optimize=True)
    return base64.b64encode(result.getvalue()).decode()


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    notebook.metadata.language_info = {"name": "python"}
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":
            raise ValueError(f"It was not stored, since a warning would show local paths:\n{output.text}")
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = smaller(output.data["image/png"])
    nbformat.write(notebook, path)


def passes(path: Path, keep: bool) -> bool:
    print(f"Running {path.name}", flush=True)
    try:
        notebook = execute(path)
        if keep:
            store(notebook, path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError, ValueError) as error:
        print(f"{path.name}: {error}", file=sys.stderr, flush=True)
        return False
    return True


def main() -> None:
    paths = [Path(name) for name in sys.argv[1:] if name != "--store"] or sorted(Path(__file__).parent.glob("*.ipynb"))
    if not paths:
        sys.exit(f"There is no notebook in {Path(__file__).parent}.")
    with ProcessPoolExecutor(2) as pool:
        outcomes = pool.map(passes, paths, ["--store" in sys.argv] * len(paths))
        failed = [path.name for path, passed in zip(paths, outcomes, strict=True) if not passed]
    if failed:
        sys.exit(f"{len(failed)} of {len(paths)} notebooks failed: {', '.join(failed)}")
    print(f"All {len(paths)} notebooks ran.")


if __name__ == "__main__":
    main()
