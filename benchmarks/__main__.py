"""Run every speed benchmark and print one table: `python -m benchmarks`."""

import itertools

from benchmarks import (
    ranks_fed,
    speed_batch,
    speed_dynesty,
    speed_fit,
    speed_nulling,
    speed_psrfits,
    speed_rates,
    speed_raw,
    speed_survey,
    speed_tables,
)
from benchmarks.harness import print_table

if __name__ == "__main__":
    print_table(
        itertools.chain(
            speed_fit.rows(),
            speed_rates.rows(),
            speed_raw.rows(),
            speed_psrfits.rows(),
            speed_nulling.rows(),
            speed_batch.rows(),
            speed_dynesty.rows(),
            ranks_fed.rows(),
            speed_survey.rows(),
            speed_tables.rows(),
        )
    )
