"""The options of a fit, as flags and as the cells of a row give them."""

import pytest

import lunfit_hpc as lf
from lunfit_hpc.workflow.options import FitOptions


def test_options_from_text(tmp_path):
    first = FitOptions().updated({"threshold": "2", "prior": ["mu=normal(0, 1)", "k=2"]})
    row = {
        "Obs-Time": "59.5 h",
        "selection": "c.csv",
        "prior": "k=uniform(1,2); sigma=1",
        "cut": "",
    }
    options = first.updated(row | {"model": "lognormal, m.py:own", "calibrate": "yes"}, tmp_path)
    assert (options.obs_time, options.threshold, options.cut, options.calibrate) == (
        214200,
        None,
        None,
        True,
    )
    assert dict(options.prior) == {"mu": "normal(0, 1)", "k": "uniform(1,2)", "sigma": "1"}
    assert options.input_files() == [tmp_path / "c.csv", tmp_path / "m.py"]
    with pytest.raises(lf.InputError, match="Did you mean period"):
        options.updated({"periods": 1})


def test_a_catalogues_row_may_give_the_log_or_the_selection():
    flags = FitOptions().updated({"threshold": 5})
    assert flags.updated({"groups": "log.csv"}).threshold == 5
    logged = flags.updated({"groups": "log.csv"})
    assert logged.updated({"threshold": 7}).groups == logged.groups
    assert logged.updated({"threshold": 7, "obs_time": "2h"}).groups is None
