"""Turn numpydoc docstrings into the entries of the reference."""

import importlib
import inspect
import re
import textwrap
from typing import Any

from IPython.display import Markdown


def entry(name: str, thing: Any, level: int) -> str:
    """A heading, a signature, and a docstring with its sections as lists."""
    try:
        given = inspect.signature(thing).parameters.values()
        signature = inspect.Signature([each.replace(annotation=each.empty) for each in given if each.name != "self"])
        call = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{signature}")
    except ValueError:  # A subclass of a built-in type has no signature.
        call = name
    summary, *sections = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(thing), flags=re.M)
    parts = [f"{'#' * level} {name}", f"```python\n{textwrap.fill(call, 80, subsequent_indent='    ')}\n```", summary]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        items = re.findall(r"^(\S.*)((?:\n +.*)*)", body, flags=re.M)
        listed = "\n".join(f"- `{head}` {' '.join(text.split())}" for head, text in items)
        parts += [f"**{title}**", f"```python\n{body.strip()}\n```" if title == "Examples" else listed]
    return "\n\n".join(parts)


def contents(things: dict[str, Any]) -> list[str]:
    """A list of links to some entries, each with the first line of its docstring. One or two entries need none."""
    lines = [
        f"- [`{name}`](#{name.lower()}): {inspect.getdoc(thing).splitlines()[0]}" for name, thing in things.items()
    ]
    return ["\n".join(lines)] if len(lines) > 2 else []


def names(module: str, listed: str) -> Markdown:
    """The entries for some names of a module. A name may be followed by a colon and some of its methods."""
    found = importlib.import_module(f"robust_regression.{module}".rstrip("."))
    wanted = [each.partition(":") for each in listed.split()]
    parts = contents({name: getattr(found, name) for name, _, _ in wanted})
    for name, _, methods in wanted:
        thing = getattr(found, name)
        parts.append(f"{entry(name, thing, 2)}\n\nImport it from `{found.__name__}`.")
        parts += [entry(f"{name}.{method}", getattr(thing, method), 3) for method in methods.split(",") if method]
    return Markdown("\n\n".join(parts))


def methods(listed: str) -> Markdown:
    """The entries for some methods that every estimator has."""
    model = importlib.import_module("robust_regression").RobustLinearRegression
    things = {name: getattr(model, name) for name in listed.split()}
    return Markdown("\n\n".join([*contents(things), *(entry(name, thing, 2) for name, thing in things.items())]))
