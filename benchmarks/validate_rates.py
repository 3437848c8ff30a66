"""The coverage of the rate and the slope above a brightness, on the sources of `repeaters.py`.

python -m benchmarks.validate_rates [brightness] [nights] [--seeds 400]
"""

import zlib
from collections.abc import Iterator

import click
import numpy as np

from benchmarks.harness import print_rows, run_checks
from benchmarks.repeaters import SHAPES, TELESCOPES, Campaign, Telescope, observe
from lunfit_hpc.core.records import Pulses
from lunfit_hpc.fitting.above import rates_above
from lunfit_hpc.fitting.variation import GroupCounts
from lunfit_hpc.likelihood.dataset import Dataset
from lunfit_hpc.results.intervals import Interval


def covers(interval: Interval, truth: float) -> tuple[bool, bool]:
    """Whether the 68 % and the 95 % interval hold the truth."""
    return interval.lower <= truth <= interval.upper, interval.lower95 <= truth <= interval.upper95


def score(campaign: Campaign, shape: str, brightness: float | None) -> dict[str, object]:
    """The outcomes for one source, from the part of `fit` that gives `above`."""
    dataset = Dataset.of(Pulses(campaign.brightness, mjd=campaign.mjd), campaign.groups)
    counts, seconds = GroupCounts.of(dataset, False, False), sum(g.obs_time for g in dataset.groups)
    rates = rates_above(dataset, brightness, seconds, counts=counts)
    assert rates and rates.above.rate_per_hour
    above = rates.above
    truth = campaign.rate_per_hour * SHAPES[shape].sf(above.brightness)
    outcomes: dict[str, object] = {
        "rate": covers(rates.above.rate_per_hour, truth),
        "ratio": rates.above.rate_per_hour.median / truth,
        "pulses": above.n_pulses,
        "differ": bool(counts and counts.variation.rates_differ),
    }
    if above.power_law_p_value is not None:
        outcomes["rejected"] = not above.is_power_law
    if above.slope and shape.startswith("power law"):
        outcomes["slope"] = covers(above.slope, float(shape.split()[-1]))
    return outcomes


def _cells(scores: list[dict[str, object]], *names: str) -> Iterator[str]:
    for name in names:
        values = np.array([each[name] for each in scores if name in each])
        if len(values) == 0:
            yield ""
        elif name in ("pulses", "ratio"):
            yield f"{values.mean():,.{0 if name == 'pulses' else 2}f}"
        else:
            yield " and ".join(f"{100 * share:.0f}" for share in np.atleast_1d(values.mean(axis=0)))


def _generator(*case: object) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(repr(case).encode()))


def brightness(seeds: int) -> None:
    """A steady source on one night, for each shape, selection and brightness."""
    cases = [("power law 2.5", "step", pulses, None) for pulses in (4, 20, 500)]
    cases += [
        ("power law 2.5", "noise", 500, 1.0),
        ("power law 2.5", "step", 200, 0.5),
        ("power law 2.5", "soft", 30, None),
        ("power law 2.5", "soft", 20_000, None),
    ]
    cases += [(shape, "soft", 1000, x) for x in (None, 1.0) for shape in SHAPES]

    def rows() -> Iterator[list[object]]:
        for shape, telescope, pulses, x in cases:
            rng = _generator(shape, telescope, pulses, x)
            campaigns = (observe(shape, [TELESCOPES[telescope]], pulses, rng) for _ in range(seeds))
            scores = [score(campaign, shape, x) for campaign in campaigns]
            cells = _cells(scores, "pulses", "ratio", "rate", "slope", "rejected")
            yield [shape, telescope, x or "default", *cells]

    print_rows(
        "shape | selection | X | pulses | rate / truth | rate | slope | no power law", rows()
    )


def nights(seeds: int) -> None:
    """A power law of α = 2.5, on nights whose rates differ or do not."""
    one, two = [TELESCOPES["noise"]], [TELESCOPES["noise"], Telescope(0.12, 0.16, threshold=2.0)]
    sizes = ((3, 200), (12, 40), (12, 600), (60, 600))
    cases = [("steady", one, *size) for size in (*sizes, (300, 60))] + [("steady", two, 12, 600)]
    cases += [("log-normal 0.5", one, 12, 600)] + [("log-normal 1", one, *size) for size in sizes]
    cases += [("log-normal 1", two, 12, 600)]
    cases += [
        (variation, one, count, 600)
        for variation in ("log-normal 1.5", "gamma 0.5", "on 30 %")
        for count in (12, 60)
    ]

    def rows() -> Iterator[list[object]]:
        for variation, telescopes, count, pulses in cases:
            rng, shape = _generator(variation, len(telescopes), count, pulses), "power law 2.5"
            scores = [
                score(observe(shape, telescopes, pulses, rng, count, variation), shape, None)
                for _ in range(seeds)
            ]
            cells = _cells(scores, "pulses", "rate", "slope", "differ")
            yield [variation, count, len(telescopes), *cells]

    print_rows("nightly rates | nights | selections | pulses | rate | slope | rates differ", rows())


if __name__ == "__main__":
    run_checks(
        [brightness, nights], click.Option(["--seeds"], default=400, help="Sources in each row.")
    )
