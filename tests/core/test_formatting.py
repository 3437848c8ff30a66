"""Numbers as text."""

import pytest

from lunfit_hpc.core.formatting import fraction_limit, limit, with_errors


@pytest.mark.parametrize(
    ("points", "whole", "text"),
    [
        ((1.44316, 1.4763, 1.50767), False, "1.476 +0.031 −0.033"),
        ((24497, 58668, 111612), True, "59,000 +53,000 −34,000"),
        ((701, 703, 705), True, "703 ± 2"),
        ((704, 704, 704), True, "704"),
        ((1 - 1e-13, 1.0, 1.0), False, "1"),
        ((12_345, 2_612_345, 7_400_000), True, "2,600,000 (12,000 to 7,400,000)"),
        ((4.6e37, 5.2e37, 5.9e37), False, "(5.20 +0.70 −0.60)e+37"),
    ],
)
def test_digits_follow_the_errors(points, whole, text):
    assert (
        with_errors(dict(zip(("lower", "median", "upper"), points, strict=True)), whole=whole)
        == text
    )


def test_limits_are_rounded_so_that_they_hold():
    assert (limit(12_349, upper=True, whole=True), limit(12_399, upper=False)) == (
        "12,400",
        "12,300",
    )
    assert (fraction_limit(0.99871, True), fraction_limit(0.0121, True)) == ("0.9988", "0.013")
