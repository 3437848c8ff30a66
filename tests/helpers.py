"""Reading what the product returns and writes, with none of its code."""

import csv

import numpy as np


def codes(product):
    """The codes of the warnings, in order, of a result, another record or a JSON document."""
    if isinstance(product, dict):
        return [warning["code"] for warning in product["warnings"]]
    return [warning.code for warning in product.warnings]


def read_csv(path):
    """A CSV file's rows, each a dict of text."""
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def table(path):
    """A CSV file's columns: numbers where they can be, with NaN for blanks."""
    with path.open(newline="") as stream:
        names, *rows = csv.reader(stream)
    columns = {}
    for index, name in enumerate(names):
        cells = [row[index] for row in rows]
        try:
            columns[name] = np.array([float(cell or "nan") for cell in cells])
        except ValueError:
            columns[name] = np.array(cells)
    return columns


def assert_consistent(interval, truth, slack=0.0):
    """Within twice the reach of the 95 % interval, which a right answer is for almost any seed."""
    interval = interval if isinstance(interval, dict) else vars(interval)
    middle = interval["median"]
    assert 2 * interval["lower95"] - middle - slack <= truth <= 2 * interval["upper95"] - middle
