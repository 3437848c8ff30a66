"""Fixtures for the tests of tables."""

import pytest


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "table.txt").write_text(text)
        return path

    return save
