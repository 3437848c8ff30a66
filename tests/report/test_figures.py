"""Drawing a figure leaves the caller's logging alone."""

import logging

import pytest

import lunfit_hpc as lf


@pytest.fixture
def sparse_result(telescope):
    """A posterior in which N is always the same, so that its contours are degenerate."""
    return lf.fit([30.0, 40.0, 50.0], telescope, max_pulses=3, models="lognormal", checks=False)


@pytest.mark.parametrize("level", [logging.NOTSET, logging.INFO, logging.CRITICAL])
def test_a_corner_plot_keeps_logging_disabled_and_logs_nothing(sparse_result, caplog, level):
    logging.disable(level)
    try:
        assert "corner_lognormal" in sparse_result.figures()
        assert logging.root.manager.disable == level
    finally:
        logging.disable(logging.NOTSET)
    assert [record.message for record in caplog.records if record.name == "root"] == []
