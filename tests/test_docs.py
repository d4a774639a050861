"""Every example in the README, the docs and the docstrings runs, and the API and the layout are as documented."""

import ast
import builtins
import doctest
import graphlib
import inspect
import re
import subprocess
import symtable
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import public_api
import pytest

import jswitch as js

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "alerts compiling functions habits limits recursions releases",
    "series",
    "parameters",
    "chains",
    "adapters models",
    "problems",
    "inference",
    "learning",
    "evaluation",
]

PUBLIC = dict(public_api.public_objects())


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.quick_case(0)
def test_page_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in examples(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["js"] is js


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if ">>>" in value.__doc__])
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"js": js, "jax": jax, "jnp": jnp, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", re.sub(r"(?s)```.*?```|`.*?`", "", page.read_text())):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_public_surface_is_pinned():
    """A released line may gain an optional argument, and must otherwise stay as it is."""
    assert public_api.surface() == (ROOT / "tests" / "public_api.txt").read_text()


def test_api_reference_has_every_public_name():
    listed = re.findall(r"^\.\. auto(?:class|function):: jswitch(\S+)", (ROOT / "docs" / "api.md").read_text(), re.M)
    assert sorted(f"js{name}" for name in listed) == sorted(PUBLIC)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_is_stored_with_its_figures(path):
    text = path.read_text()
    assert '"image/png"' in text and len(text) < 300_000, "run python notebooks/run.py --store"
    assert not re.search(r'"stderr"|site-packages|iopub', text)


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    for path in (ROOT / "jswitch").rglob("*.py"):
        own = rank.get(path.relative_to(ROOT / "jswitch").parts[0].removesuffix(".py"), len(LAYERS))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jswitch":
                layer = [*node.module.split("."), ""][1]
                assert rank.get(layer, len(LAYERS)) <= own, f"{path.name} imports {node.module}"


def test_no_imports_go_in_a_circle():
    """An import inside a function counts too, and in `models` so does one that only a type checker makes."""
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "jswitch").rglob("*.py")}

    def imports(node, of_types):
        if isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{name.name}" for name in node.names]
            yield from (name if name in files else node.module for name in inner)
        elif of_types or not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            for child in ast.iter_child_nodes(node):
                yield from imports(child, of_types)

    graph = {
        name: set(imports(ast.parse(path.read_text()), ".models." in name)) & files.keys()
        for name, path in files.items()
    }
    assert "jswitch.models.parts" in graph["jswitch.models.base"]
    graphlib.TopologicalSorter(graph).prepare()


def test_every_global_name_is_defined():
    """Ruff and mypy cannot check that, since they take the shapes in annotations for names."""

    def undefined(table, known):
        used = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_global() and symbol.is_referenced()}
        return (used - known).union(*(undefined(child, known) for child in table.get_children()))

    for path in (ROOT / "jswitch").rglob("*.py"):
        table = symtable.symtable(path.read_text(), path.name, "exec")
        own = {symbol.get_name() for symbol in table.get_symbols() if symbol.is_assigned() or symbol.is_imported()}
        assert not undefined(table, own | {*dir(builtins), "__file__", "__path__", "__conditional_annotations__"}), path


def test_importing_changes_no_setting_and_starts_no_device():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jswitch; assert jax.config.values == before;"
        "assert not {'matplotlib', 'pandas', 'numpyro'} & set(sys.modules);"
        # This is refused once a device has started.
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
