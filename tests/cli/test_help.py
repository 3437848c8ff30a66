"""The help of the commands that have many flags."""

import re

import pytest

from lunfit_hpc.cli.sections import SectionedCommand
from tests.released.interface import commands

SECTIONED = {name: each for name, each in commands().items() if isinstance(each, SectionedCommand)}


@pytest.mark.parametrize("name", SECTIONED)
def test_every_flag_is_listed_once_in_a_short_section(lunfit, name):
    text = lunfit(*name.split()[1:], "--help").stdout
    _, *parts = re.split(r"^([A-Z].*):\n(?=  -)", text, flags=re.MULTILINE)
    sections = {
        title: re.findall(r"^  (?:-h, )?(--[\w-]+)", body, re.MULTILINE)
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    }
    flags = [each.opts[0] for each in SECTIONED[name].params if each.opts[0].startswith("--")]
    assert sorted(flag for some in sections.values() for flag in some) == sorted([*flags, "--help"])
    assert parts[0] == "Start with these" and len(sections[parts[0]]) <= 7
    assert "Other options" not in text and max(map(len, sections.values())) <= 12


def test_no_command_lists_over_twenty_flags_in_one_run():
    assert [n for n, c in commands().items() if len(c.params) > 20 and n not in SECTIONED] == []
