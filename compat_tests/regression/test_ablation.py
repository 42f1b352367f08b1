"""The ablation's switches fit today's source, and turn off what they name."""

from pathlib import Path

import numpy as np
import pytest

from compat_tests.benchmarks.ablation import switches

PACKAGE = Path(__file__).parents[2] / "scipy_ipm"
EDITS = switches.read_edits(Path(switches.__file__).with_name("rules.txt"))
SOURCE = "def size(x):\n    return max(x, 1)\n\ndef other(x):\n    return max(x, 1)\n"


@pytest.mark.parametrize("module", sorted({edit.module for edit in EDITS}))
def test_every_rule_is_still_in_the_source(module):
    source = PACKAGE.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    own = [edit for edit in EDITS if edit.module == module]
    text = switches.rewritten(source, own)
    assert all(repr(edit.rule) in text for edit in own)


def test_a_rule_that_has_left_the_source_is_an_error():
    with pytest.raises(LookupError, match="min"):
        switches.rewritten(SOURCE, [switches.Edit("cap", "m", "", "min(x, 1)", "x", False)])


def test_a_switch_acts_in_its_function_alone_and_notes_when_it_matters(monkeypatch):
    monkeypatch.setattr(switches, "fired", set())
    edit, names = switches.Edit("floor", "m", "size", "max(x, 1)", "x", False), {}
    exec(switches.rewritten(SOURCE, [edit]), {"_switches": switches}, names)
    assert (names["size"](2), switches.fired) == (2, set())
    assert (names["size"](0), switches.fired) == (1, {"floor"})
    monkeypatch.setattr(switches, "off", {"floor"})
    assert (names["size"](0), names["other"](0)) == (0, 1)


def test_arrays_of_different_shapes_count_as_a_difference(monkeypatch):
    monkeypatch.setattr(switches, "fired", set())
    switches.observe("same", np.zeros(2), 0.0)
    switches.observe("fewer", np.zeros(2), np.zeros(0))
    assert switches.fired == {"fewer"}
