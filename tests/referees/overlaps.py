"""Replay a plan for several AODs instant by instant, from its document. Shares no code with the product.

It has no ordering rule. It moves every tweezer along its path, and checks the distances at each instant.
"""

import itertools

import numpy as np

INSTANTS = 9  # per interval in which no step starts or ends
SAME_UM = 1e-3


class RuleViolation(Exception):
    """A tweezer collides with another or with a trapped atom, or has no atom to capture."""


def read_traps(document):
    """Return the trap positions, the species in each trap, the clearance and the tolerance."""
    if "positions_um" in document:
        lengths = document["clearance_um"], document["tolerance_um"]
        return np.array(document["positions_um"]), np.array(list(document["initial"]), int), *lengths
    symbols = np.array([list(row) for row in document["initial"]])
    return np.argwhere(symbols != "."), symbols[symbols != "."].astype(int), 0.5, 0.0


def iter_tweezer_paths(steps):
    """Yield each step's paths of the crossings of active tones, as [tweezer, start or end, axis]."""
    held = []
    for step in steps:
        held = held + step["sites"] if step["op"] == "capture" else held
        paths = list(zip(step.get("from", held), step.get("to", held), strict=True))
        tones = ({(start[axis], end[axis]) for start, end in paths} for axis in (0, 1))
        yield np.array(list(itertools.product(*tones)), float).transpose(0, 2, 1)
        held = step.get("to", held)
        if step["op"] == "release":
            held = [site for site in held if site not in step["sites"]]


def replay_plan(document, starts, ends):
    """Return the final species in each trap, for steps that run from `starts` to `ends`."""
    steps = document["steps"]
    (traps, trapped, clearance, tolerance) = read_traps(document)
    tweezers = list(iter_tweezer_paths(steps))
    carried = {}
    times = np.unique(np.round([starts, ends], 6))
    for begin, end in itertools.pairwise(times):
        busy = [k for k in range(len(steps)) if starts[k] < (begin + end) / 2 < ends[k]]
        if len({steps[k].get("aod") for k in busy}) < len(busy):
            raise RuleViolation(f"an AOD has two steps at {begin}")
        for k in busy:
            if abs(starts[k] - begin) < 1e-5 and steps[k]["op"] != "release":
                begin_step(steps[k], carried.setdefault(steps[k].get("aod"), {}), traps, trapped, tolerance)
        instants = np.linspace(begin, end, INSTANTS)[:, None, None]
        positions = []  # for each AOD: [instant, tweezer, axis]
        for k in busy:
            fraction = (instants - starts[k]) / (ends[k] - starts[k])
            positions.append(tweezers[k][:, 0] * (1 - fraction) + tweezers[k][:, 1] * fraction)
        for first, second in itertools.combinations([*positions, traps[None, trapped > 0]], 2):
            if (
                np.linalg.norm(first[:, :, None] - second[:, None], axis=3).min(initial=np.inf)
                < clearance - SAME_UM
            ):
                raise RuleViolation(f"a tweezer meets another, or an atom, after {begin}")
        for k in busy:
            if abs(ends[k] - end) < 1e-5 and steps[k]["op"] == "release":
                for site in steps[k]["sites"]:
                    trapped[find_traps_at(site, traps, tolerance)] = carried[steps[k].get("aod")].pop(
                        tuple(site)
                    )
    return trapped


def find_traps_at(site, traps, tolerance):
    return np.linalg.norm(traps - site, axis=1) <= tolerance + SAME_UM


def begin_step(step, carried, traps, trapped, tolerance):
    """Update `carried` at a step's start: add a capture's atoms, or move a sweep's to their destinations."""
    if step["op"] == "sweep":
        species = [carried.pop(tuple(site)) for site in step["from"]]
        carried.update(zip(map(tuple, step["to"]), species, strict=True))
        return
    for site in step["sites"]:
        trap = find_traps_at(site, traps, tolerance)
        if not trapped[trap].any():
            raise RuleViolation(f"no atom rests at {site}")
        carried[tuple(site)] = trapped[trap].max()
        trapped[trap] = 0
