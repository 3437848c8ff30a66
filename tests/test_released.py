"""What worked with release 1.0.0 still works, and the paper's calculation gives its numbers.

tests/released/README.md says how the lists were made.
"""

import inspect
import json
from pathlib import Path

import pytest

from tests.released import cases, interface
from tests.released.differences import (
    CHANGED,
    IDENTICAL,
    NEW,
    OTHER_MACHINE,
    ROUNDING,
    SAMPLED,
    WITHIN_ERRORS,
    WORDING,
    differences,
)

pytestmark = pytest.mark.recorded

LISTS = Path(__file__).parent / "released"
RESULTS = json.loads((LISTS / "results.json").read_text())
MEMBERS = {
    owner: names
    for section in (LISTS / "python.txt").read_text().strip().split("\n\n")
    for owner, *names in [section.split("\n    ")]
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    cases.write_inputs(folder / "in")
    return folder


@pytest.fixture(scope="module")
def outputs(folder):
    pytest.importorskip("sigpyproc", reason="raw data need Python 3.12")
    return {name: cases.run(name, folder) for name, case in cases.CASES.items() if not case.slow}


@pytest.fixture(scope="module")
def objects(folder):
    return interface.objects(folder)


def gone(listing, present):
    """The items of a list, with lines `heading: item item`, that are not present."""
    lines = [line.partition(":") for line in (LISTS / listing).read_text().splitlines()]
    return [heading for heading, _, _ in lines if heading not in present] + [
        f"{heading}: {item}"
        for heading, _, items in lines
        for item in items.split()
        if heading in present and item not in present[heading]
    ]


def test_every_command_and_flag_remains():
    assert gone("flags.txt", interface.flags()) == []


def test_every_json_key_remains(outputs):
    assert gone("json-keys.txt", interface.json_keys(outputs)) == []


def test_every_table_and_column_remains(outputs):
    assert gone("columns.txt", interface.columns(outputs)) == []


def accepts_every_released_call(function, parameters):
    released = inspect.signature(eval(f"lambda {parameters}: None")).parameters.values()
    present = inspect.signature(function)
    by_position = [p.name for p in released if p.kind is p.POSITIONAL_OR_KEYWORD]
    by_name = [p for p in released if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    try:
        present.bind(**{p.name: None for p in by_name})
        present.bind(**{p.name: None for p in by_name if p.default is p.empty})
        return list(present.bind_partial(*by_position).arguments) == by_position
    except TypeError:
        return False


@pytest.mark.parametrize("owner", MEMBERS)
def test_every_python_name_remains_with_its_parameters(objects, owner):
    broken = []
    for member in MEMBERS[owner]:
        name, is_called, parameters = member.removesuffix(")").partition("(")
        if not hasattr(objects[owner], name) or (
            is_called and not accepts_every_released_call(getattr(objects[owner], name), parameters)
        ):
            broken.append(member)
    assert broken == []


@pytest.mark.parametrize("name", RESULTS)
def test_the_papers_calculation_gives_the_released_numbers(folder, name):
    own = folder / name
    own.mkdir()
    (own / "in").symlink_to(folder / "in")
    found = differences(RESULTS[name], cases.run(name, own)["json"], OTHER_MACHINE)
    assert [str(each) for each in found if each.kind == CHANGED] == []


@pytest.mark.parametrize(
    ("function", "accepted"),
    [
        (lambda a, b=1, d=2, *, c=3, e=4: None, True),
        (lambda b=1, a=2, *, c=3: None, False),
        (lambda a, *, b=1, c=3: None, False),
        (lambda a, b, *, c=3: None, False),
        (lambda a, b=1, *, renamed=3: None, False),
        (lambda a, b=1, *, c=3, required: None, False),
    ],
)
def test_a_changed_signature_is_noticed(function, accepted):
    assert accepts_every_released_call(function, "a, b=..., *, c=...") == accepted


@pytest.mark.parametrize(
    ("change", "tolerance", "kind"),
    [
        ({"median": 1.01}, IDENTICAL, CHANGED),
        ({"median": 1 + 1e-14}, IDENTICAL, ROUNDING),
        ({"median": 1.2}, SAMPLED, WITHIN_ERRORS),
        ({"median": 1.3}, SAMPLED, CHANGED),
        ({"median": None}, SAMPLED, CHANGED),
        ({"verdict": "Other words."}, IDENTICAL, WORDING),
        ({"estimate": 1}, IDENTICAL, NEW),
        ({"warnings": []}, IDENTICAL, CHANGED),
        ({"warnings": [{"code": "added"}, {"code": "old"}]}, IDENTICAL, NEW),
    ],
)
def test_each_kind_of_difference_is_noticed(change, tolerance, kind):
    released = {"median": 1.0, "lower": 0.0, "upper": 2.0, "verdict": "Words."}
    released["warnings"] = [{"code": "old"}]
    assert [each.kind for each in differences(released, released | change, tolerance)] == [kind]
