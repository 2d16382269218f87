"""Prints docs/python.md from the docstrings: .venv/bin/python scripts/reference.py > docs/python.md"""

import inspect
import textwrap
from typing import Any

import testbed


def entry(name: str, thing: Any, level: int) -> str:
    if inspect.isfunction(thing):
        kept = [
            p.replace(annotation=p.empty)
            for p in inspect.signature(thing).parameters.values()
            if p.name != "self"
        ]
        name += str(inspect.Signature(kept))
    return f"{'#' * level} `{name}`\n\n{textwrap.indent(inspect.getdoc(thing) or '', '    ')}\n"


print("# Python reference\n\nThe public names of `testbed`, made from their docstrings.")
for name in sorted(set(testbed.__all__) - {"__version__"}, key=lambda name: (name[0].isupper(), name)):
    print(f"\n{entry(name, thing := getattr(testbed, name), 2)}", end="")
    for member, method in vars(thing).items() if inspect.isclass(thing) else ():
        if inspect.isfunction(method) and method.__doc__ and not member.startswith(("_", "model_")):
            print(f"\n{entry(f'{name}.{member}', method, 3)}", end="")
