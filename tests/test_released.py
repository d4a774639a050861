"""What each release offered still works. `released/` keeps its public names and the examples of its docs, unchanged."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import public_api
import pytest

import jswitch as js

ROOT = Path(__file__).parent.parent
RELEASES = sorted((ROOT / "tests" / "released").iterdir())
TODAY = [page.read_text() for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md"))]
TODAY += [inspect.getdoc(value).replace("\n    ", "\n") + "\n" for _, value in public_api.public_objects()]


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)


def parameters(line):
    """The positional parameters in order, and the keyword ones by name, each with the text of its default."""
    arguments = ast.parse(f"def f({line.partition('(')[2] or ')'}: ...").body[0].args
    names = [argument.arg for argument in arguments.posonlyargs + arguments.args]
    defaults = [None] * (len(names) - len(arguments.defaults)) + list(map(ast.unparse, arguments.defaults))
    keywords = zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True)
    return list(zip(names, defaults, strict=True)), {key.arg: value and ast.unparse(value) for key, value in keywords}


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_name_keeps_its_arguments(release):
    today = {line.partition("(")[0]: line for line in (ROOT / "tests" / "public_api.txt").read_text().splitlines()}
    for line in (release / "public_api.txt").read_text().splitlines():
        (positional, keywords), (now_positional, now_keywords) = map(parameters, (line, today[line.partition("(")[0]]))
        assert list(dict(now_positional))[: len(positional)] == list(dict(positional)), line
        # An argument that was required may have gained a default.
        for before, now in ((dict(positional), dict(now_positional)), (keywords, now_keywords)):
            assert all(name in now and old in (None, now[name]) for name, old in before.items()), line
        added = dict(now_positional[len(positional) :]) | {k: v for k, v in now_keywords.items() if k not in keywords}
        assert None not in added.values(), f"{line} has gained an argument with no default"


def changed_examples():
    """test_docs.py runs those that today's docs still have."""
    for page in (page for release in RELEASES for page in sorted(release.glob("*.md"))):
        text, name = page.read_text(), f"{page.parent.name}/{page.name}"
        if (program := blocks(text, "python")) and program not in [blocks(today, "python") for today in TODAY]:
            yield pytest.param(program, id=name)
        for i, session in enumerate(blocks(text, "pycon")):
            if not any(session in today for today in TODAY):
                yield pytest.param(session, id=f"{name}-{i}")


@pytest.mark.slow
@pytest.mark.parametrize("example", list(changed_examples()))
@pytest.mark.usefixtures("usual_promotion")
def test_example_still_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if isinstance(example, str):
        names = {"js": js, "jax": jax, "jnp": jnp, "np": np}
        assert not doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(example, names, "", None, 0)).failed
        return
    names = {"__name__": __name__}
    for block in example:
        exec(block, names)
    assert names["js"] is js
