"""Gives each rule in `rules.txt` a switch, so that the package itself needs none.

A rule is one or more expressions in the package's source, each with what would stand there without
the rule. They are rewritten as the package is imported.
"""

from __future__ import annotations

import ast
import sys
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

off: set[str] = set()  # the rules that are switched off
fired: set[str] = set()  # the rules that have made a difference since this was last cleared


class Edit(NamedTuple):
    """`old` becomes `new` in the `module`, or only in its `function` if one is named."""

    rule: str
    module: str
    function: str
    old: str
    new: str
    always_fires: bool


def read_edits(path: Path) -> list[Edit]:
    """The edits of all rules. The head of `rules.txt` describes the format."""
    edits, rule = [], ""
    for line in path.read_text(encoding="utf-8").splitlines():
        if line.startswith(" "):
            place, change = line.strip().split(": ", 1)
            module, _, function = place.rstrip("!").partition(" ")
            old, new = (ast.unparse(ast.parse(side, mode="eval")) for side in change.split(" => "))
            edits.append(Edit(rule, module, function, old, new, place.endswith("!")))
        elif line and not line.startswith("#"):
            rule = line
    return edits


def observe(rule: str, old: Any, new: Any) -> Any:
    """Hand on the value `old`, and note whether it differs from the one without the rule."""
    if rule not in fired and old is not new:
        are_numbers = all(isinstance(v, int | float | np.generic | np.ndarray) for v in (old, new))
        is_comparable = are_numbers and len({np.shape(old), np.shape(new)} - {()}) <= 1
        if not (is_comparable and np.all(old == new)):
            fired.add(rule)
    return old


class _Rewriter(ast.NodeTransformer):
    def __init__(self, edits: list[Edit]) -> None:
        self._edits, self._functions, self.unused = edits, [""], set(edits)

    def visit(self, node: ast.AST) -> ast.AST:
        is_value = isinstance(node, ast.expr) and not isinstance(getattr(node, "ctx", 0), ast.Store)
        text = ast.unparse(ast.Expression(node)) if is_value else ""
        self._functions.append(node.name if isinstance(node, ast.FunctionDef) else "")
        node = self.generic_visit(node)
        self._functions.pop()
        for edit in self._edits:
            if edit.old == text and edit.function in self._functions:
                self.unused.discard(edit)
                compared = "..." if edit.always_fires else edit.new
                observed = f"_switches.observe({edit.rule!r}, ({ast.unparse(node)}), ({compared}))"
                switch = f"({edit.new}) if {edit.rule!r} in _switches.off else {observed}"
                node = ast.parse(switch, mode="eval").body
        return node


def rewritten(source: str, edits: list[Edit]) -> str:
    """The source of a module with the switches of its edits, all of which must apply."""
    rewriter = _Rewriter(edits)
    tree = rewriter.visit(ast.parse(source))
    if rewriter.unused:
        raise LookupError(f"These are not in the source: {sorted(rewriter.unused)}")
    return ast.unparse(tree)


def install(edits: list[Edit]) -> None:
    """Apply the edits to the package, which must not have been imported yet."""
    assert "scipy_ipm" not in sys.modules

    class Importer(SourceFileLoader):
        @classmethod
        def find_spec(cls, name: str, path: Any, target: Any = None) -> Any:
            if not any(name == f"scipy_ipm.{edit.module}" for edit in edits):
                return None
            spec = PathFinder.find_spec(name, path)
            spec.loader = cls(name, spec.origin)
            return spec

        def exec_module(self, module: Any) -> None:
            own = [edit for edit in edits if self.name == f"scipy_ipm.{edit.module}"]
            module._switches = sys.modules[__name__]
            source = rewritten(self.get_source(self.name), own)
            exec(compile(source, self.path, "exec"), vars(module))

    sys.meta_path.insert(0, Importer)
