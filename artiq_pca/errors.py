"""Errors that a user can cause. Each message names the cause, the value and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, setting or argument is wrong. Commands print it with no traceback and exit with 2."""


class PlanningFailed(InputError):
    """A planner cannot fill the target from the given occupancy. The message has the reason."""


class NotEnoughAtoms(PlanningFailed):
    """The array holds fewer atoms than the target has sites."""


class InvalidPlan(InputError):
    """A plan asks for something that an AOD cannot do, or that would lose an atom."""


class Unplayable(InputError):
    """A plan needs more band, power, tones or events than the lab's RF hardware has."""


def suggest_choice(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the closest of `choices` to `word`, or else lists them all."""
    names = list(choices)
    if nearest := get_close_matches(word.lower(), names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names)}."
