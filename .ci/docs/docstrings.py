"""A Griffe extension that fits the package's docstrings and lazy names to the API reference."""

import re
from typing import Any

import griffe

_DOCTEST = re.compile(r"^>>> .*(\n.+)*", re.MULTILINE)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Fence each doctest, which Markdown would take for a quotation."""
        if obj.docstring:
            obj.docstring.value = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Export what `__init__.pyi` imports, as `lazy_loader` does at run time."""
        own = (name for name, path in pkg.imports.items() if path.startswith(f"{pkg.name}."))
        pkg.exports = [name for name in own if not name.startswith("_")]
        for name in map(str, pkg.exports):
            # Griffe takes a function for the module of the same name that holds it.
            if (alias := pkg.members[name]).is_module:
                pkg.set_member(name, griffe.Alias(name, alias.final_target[name]))
