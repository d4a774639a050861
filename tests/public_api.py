"""The public names and their signatures. Run this file to rewrite public_api.txt, which pins them."""

import dataclasses
import inspect
from pathlib import Path

import jswitch as js

ROOT = Path(__file__).parent.parent
MODULES = {"js": js, "js.distributions": js.distributions, "js.plot": js.plot, "js.datasets": js.datasets}
MODULES["js.extend"] = js.extend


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
    if issubclass(cls, js.Summary):
        return False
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
    if not is_built_by_users(value):
        return name
    return name + signature(value.__init__ if not issubclass(value, tuple) else value)


def surface():
    lines = []
    for name, value in public_objects():
        lines.append(heading(name, value))
        for member, found in members(value).items() if inspect.isclass(value) else ():
            # NumPyro's constraints are callable, and its releases name their argument differently.
            arguments = "(x)" if member == "support" else signature(found) if callable(found) else ""
            lines.append(f"{name}.{member}{arguments}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (ROOT / "tests" / "public_api.txt").write_text(surface())
