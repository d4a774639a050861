"""Write docs/api.md from the docstrings, and tests/public_api.txt from the signatures."""

import dataclasses
import inspect
import re
from pathlib import Path

import jswitch as js

ROOT = Path(__file__).parent.parent
MODULES = {"js": js, "js.distributions": js.distributions, "js.plot": js.plot, "js.datasets": js.datasets}


def public_objects():
    for prefix, module in MODULES.items():
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{prefix}.{name}", value


def signature(function):
    """Names, kinds and defaults, without the annotations, whose text differs between releases of Python."""
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name not in ("self", "cls")]))


def is_built_by_users(cls):
    """Results are only ever returned, so their constructors are not part of the API."""
    return "Attributes:" not in cls.__doc__ or "Example:" in cls.__doc__ or "Args:" in cls.__doc__


def members(cls):
    """The public attributes, properties and methods that jswitch itself defines."""
    found = dict.fromkeys(field.name for field in dataclasses.fields(cls)) if dataclasses.is_dataclass(cls) else {}
    found |= dict.fromkeys(getattr(cls, "_fields", ()))
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("jswitch"):
            found |= {name: getattr(cls, name) for name, value in vars(base).items() if _is_member(value)}
    return {name: value for name, value in sorted(found.items()) if not name.startswith("_")}


def _is_member(value):
    return isinstance(value, property | classmethod) or callable(value) or type(value).__name__ == "_wrap_method"


def heading(name, value):
    if not inspect.isclass(value):
        return name + signature(value)
    if "_title" in getattr(value, "__annotations__", {}) or not is_built_by_users(value):
        return name
    return name + signature(value.__init__ if not issubclass(value, tuple) else value)


def surface():
    lines = []
    for name, value in public_objects():
        lines.append(heading(name, value))
        for member, found in members(value).items() if inspect.isclass(value) else ():
            lines.append(f"{name}.{member}{signature(found) if callable(found) else ''}")
    return "\n".join(lines) + "\n"


def markdown(docstring):
    text = inspect.cleandoc(docstring or "")

    def as_list(match):
        body = re.sub(r"\n {8}", " ", match[2])
        return f"{match[1]}:\n\n" + re.sub(r"^    (\w+): ", r"- `\1`: ", body, flags=re.M)

    def as_code(match):
        return "```pycon\n" + re.sub(r"^    ", "", match[1].rstrip(), flags=re.M) + "\n```\n"

    text = re.sub(r"^(Args|Attributes):\n((?:    .*\n?)+)", as_list, text, flags=re.M)
    return re.sub(r"^Example:\n((?:    .*\n?)+)", as_code, text, flags=re.M).strip()


def reference():
    parts = ["# API reference", "Built from the docstrings by `docs/build_api.py`, with `import jswitch as js`."]
    for name, value in public_objects():
        parts += [f"## {name}", f"`{heading(name, value)}`", markdown(value.__doc__)]
        for member, found in members(value).items() if inspect.isclass(value) else ():
            # An attribute that holds one of NumPyro's objects has the docstring of that object's class.
            if found is not None and found.__doc__ and not type(found).__module__.startswith("numpyro"):
                parts += [f"**`.{member}{signature(found) if callable(found) else ''}`**", markdown(found.__doc__)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(reference())
    (ROOT / "tests" / "public_api.txt").write_text(surface())
