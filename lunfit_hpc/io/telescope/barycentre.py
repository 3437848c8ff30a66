"""The delay from the Earth to the barycentre of the solar system, worked out without a network.

The Earth's centre stands in for the telescope, which is up to 21 ms from it. That needs neither a
list of sites nor tables of the Earth's rotation, and the ephemeris is astropy's built-in one.
"""

import warnings

import numpy as np

from lunfit_hpc.core.constants import DAY
from lunfit_hpc.io.telescope.pointing import Position
from lunfit_kernels.arrays import Floats

LATEST_MJD = 100_000  # a later date is a fault in a header
_GRID = 64  # times at which the delay is computed; it is smooth enough to interpolate between them


def light_delay(position: Position, mjd: Floats) -> Floats:
    """Seconds by which a pulse reaches the barycentre after the Earth: r · n / c.

    It changes by under 7 ms in the minute between UTC and TDB, so `mjd` may be in either.
    """
    from astropy import constants, units
    from astropy.coordinates import UnitSphericalRepresentation, get_body_barycentric
    from astropy.time import Time

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of dates beyond 2100, where the ephemeris is less good
        earth = get_body_barycentric("earth", Time(mjd, format="mjd", scale="tdb"), "builtin")
    towards = UnitSphericalRepresentation(position.ra * units.deg, position.dec * units.deg)
    return (earth.dot(towards) / constants.c).to_value(units.s)


def barycentric_drift(position: Position, start_mjd: float, times: Floats) -> Floats:
    """Seconds that a barycentred series has gained at these times after its start."""
    grid = np.linspace(0, max(times.max(initial=0), 1), _GRID)
    delays = light_delay(position, start_mjd + grid / DAY)
    return np.interp(times, grid, delays - delays[0])


def topocentric_mjd(position: Position, mjd: float) -> float:
    """The UTC at which a pulse passed the Earth, from its TDB at the barycentre."""
    from astropy.time import Time
    from astropy.utils import iers

    at_earth = mjd
    for _ in range(2):
        at_earth = mjd - float(light_delay(position, np.array([at_earth]))[0]) / DAY
    # astropy would fetch a new list of leap seconds once its own has expired.
    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(Time(at_earth, format="mjd", scale="tdb").utc.mjd)
