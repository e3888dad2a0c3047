"""Made-up readings over time."""

import numpy as np
import pandas as pd

NIGHT = 24 * 10 + 3  # 03:00 on the eleventh day
DAYTIME_LEVEL = 26.0


def daily_cycle(days=21, *, start="2024-03-04", zone=None, seed=0, freq="h"):
    """Readings from a Monday on, which follow the local clock: 14 at 03:00 and 26 at 15:00, with noise of 0.5."""
    first = pd.Timestamp(start, tz=zone)
    times = pd.date_range(first, first + pd.Timedelta(days=days), freq=freq, inclusive="left")
    return pd.DataFrame({"time": times, "heat": heat_at(times, seed)})


def heat_at(times, seed=0):
    hours = times.hour.to_numpy() + times.minute.to_numpy() / 60
    noise = np.random.default_rng(seed).normal(scale=0.5, size=len(times))
    return (20 - 6 * np.cos((hours - 3) * np.pi / 12) + noise).round(2)


def warm_night(days=21, **options):
    """The same, with one night reading at the daytime level."""
    frame = daily_cycle(days, **options)
    frame.loc[NIGHT, "heat"] = DAYTIME_LEVEL
    return frame
