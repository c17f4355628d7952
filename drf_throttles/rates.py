"""A released import path. The code is in `engine/rates.py`."""

from .engine.rates import Rate, parse_rates, per_calendar, per_day, per_duration, per_hour, per_min, per_sec, per_week

__all__ = [
    "Rate",
    "parse_rates",
    "per_calendar",
    "per_day",
    "per_duration",
    "per_hour",
    "per_min",
    "per_sec",
    "per_week",
]
