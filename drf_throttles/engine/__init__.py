"""Rates, algorithms and decisions: arithmetic with no I/O, no clock and no Django."""
