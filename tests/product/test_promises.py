"""What a release promised still holds. Each solver's own tests resume its released checkpoints."""

import json

import pytest
from interface_record import describe
from support import SAMPLES

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(released, present):
    """Why a call that the `released` parameters took could fail, or mean something else, now."""
    by_name = {name: (kind, default) for name, kind, default in present}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in (other for other, _ in by_name.values()):
                yield f"*{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif kind in POSITIONAL and present[place : place + 1] != [[name, kind, by_name[name][1]]]:
            yield f"{name} has moved"
        elif default not in ("required", by_name[name][1]):
            yield f"{name} has another default"
    known = {name for name, _, _ in released}
    for name, (kind, default) in by_name.items():
        if name not in known and default == "required" and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    "record", sorted(SAMPLES.glob("*/interface.json")), ids=lambda path: path.parent.name
)
def test_released_names_parameters_and_flags_remain(record):
    present, released = describe(), json.loads(record.read_text())
    assert sorted(released.keys() - present.keys()) == []
    found = {
        name: list(breaks(old, present[name] or [])) for name, old in released.items() if old is not None
    }
    assert {name: reasons for name, reasons in found.items() if reasons} == {}


def test_the_comparison_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not list(breaks([a], [a, b]))
    for present in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]):
        assert list(breaks([a, b], present))
