"""Words for people, made safe where they come from a log."""

from __future__ import annotations


class ReplayError(ValueError):
    """The log or an option cannot be used. The message says why, and what to change."""


def printable(text: str, most: int = 160) -> str:
    """The text on one line, with anything that a terminal might act on spelled out."""
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:most])
    return shown if len(text) <= most else shown + "..."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def share(part: int, whole: int) -> str:
    """A percentage that is 0% only for none, and 100% only for all."""
    if part in (0, whole):
        return "100%" if part else "0%"
    percent = 100 * part / whole
    return "<0.1%" if percent < 0.1 else ">99.9%" if percent > 99.9 else f"{percent:.1f}%"
