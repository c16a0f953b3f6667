"""Time nodes beside the case's own, where data jump or peak within a step.

A step's mean keeps a pulse's heat, but not the peak of the temperature that it causes. So a load or a coefficient gets
a few nodes, unless it changes so often that its mean is all that the body feels. A Dirichlet value, a target or a bound
has no such mean, and gets as many as it takes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcocp.case.schema.roles import Role
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.signals import SHORTEST, Resolved, probe_times
from hpcocp.stepping.survey import Survey

_MOST_NODES = 20_000  # for one signal, beyond as many as there are steps
_MOST_ROUNDS = 40
_ZOOM = np.linspace(0, 1, 33)


@dataclass(frozen=True)
class _NodeRule:
    """Tells which changes of a signal get nodes. All but `most` are shares of its range."""

    jump: float  # the least that gets a node
    trigger: float  # how far from a straight line it may be in one of the case's steps
    aim: float  # and how far in the parts of a step that passes that
    most: float  # nodes in one of the case's steps; one that would need more gets none


_FOLLOW = _NodeRule(jump=0.01, trigger=0.05, aim=0.01, most=np.inf)
_SAMPLE = _NodeRule(jump=0.05, trigger=0.25, aim=0.02, most=np.inf)
_SHOW_PEAKS = _NodeRule(jump=0.05, trigger=0.25, aim=0.1, most=8)


def split(nodes: Array, parts: Array) -> Array:
    """Cuts step m into parts[m] equal ones."""
    positions = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(positions[-1] + 1), positions, nodes)


def is_followed(roles: set[Role]) -> bool:
    return Role.DIRICHLET in roles or Role.FOLLOWED in roles


def _rule(roles: set[Role]) -> _NodeRule:
    return _FOLLOW if is_followed(roles) else _SAMPLE if Role.SAMPLED in roles else _SHOW_PEAKS


def missed_pulses(signal: Resolved, beyond: float = 0.25) -> Array:
    """Tells for each step whether the signal passes its values at both ends by a share of its range."""
    ends = signal.signal(probe_times(signal.edges[:-1], signal.edges[1:])[:, [0, -1]])
    low, high = signal.range_in_steps
    return np.asarray(np.maximum(high - ends.max(axis=1), ends.min(axis=1) - low) > beyond * signal.span)


def breaks_of(signal: Resolved, roles: set[Role], most_jumps: int = 2000, most_rows: int = 64) -> Array:
    """Gives the times at which a signal jumps, and the rows of a short table. Very many jumps may act by their mean."""
    rule = _rule(roles)
    jumps = signal.cuts[signal.jumps > rule.jump * signal.span]
    rows = signal.signal.rows(signal.edges[-1])
    has_room = len(jumps) <= (most_jumps if rule is _SHOW_PEAKS else _MOST_NODES)
    return np.concatenate([jumps if has_room else [], rows if len(rows) <= most_rows else []])


class Blurred(NamedTuple):
    """Tells for each step whether data are far from a straight line in it."""

    averaged: Array  # those that act by their mean
    sampled: Array  # those that have none


def blurred_steps(survey: Survey, nodes: Array) -> Blurred:
    """A jump that has got no node is looked for only until the steps are as many as nodes could be."""
    dt = np.diff(nodes)
    blurred = Blurred(np.zeros(len(dt), bool), np.zeros(len(dt), bool))
    for signal, roles in survey.resolved(nodes):
        rule = _rule(roles)
        allowed = rule.jump * signal.span + signal.noise
        steps = signal.steps
        first, last = signal.signal(probe_times(nodes[:-1], nodes[1:])[:, [0, -1]]).T[:, steps, None]
        chords = first + (last - first) * (signal.times - nodes[steps, None]) / dt[steps, None]
        is_bent = signal.in_steps(np.maximum, np.abs(signal.values - chords)) > 2 * allowed
        inner_jumps = np.where(signal.cuts[:-1] > nodes[steps], signal.jumps[:-1], 0)
        is_lost = (signal.in_steps(np.maximum, inner_jumps) > allowed) & (dt < nodes[-1] / _MOST_NODES)
        blurred[rule is not _SHOW_PEAKS][:] |= is_bent & ~is_lost
    return blurred


class TimeNodes:
    """Nodes to which more are added. The `fixed` ones, and those that were added, stay where they are."""

    def __init__(self, nodes: Array, fixed: Array) -> None:
        self._given = nodes
        self.nodes = nodes
        self._fixed = np.union1d(fixed, nodes[[0, -1]])

    def add(self, times: Array, near: float = 1e-4) -> None:
        """Adds nodes at these times. One that is within a share `near` of its step moves there instead."""
        slack = SHORTEST * self.nodes[-1]
        times = np.unique(times[(times > slack) & (times < self.nodes[-1] - slack)])
        times = times[np.diff(times, prepend=0) > slack]
        after = np.searchsorted(self.nodes, times)
        nearest = self.nodes[after - (times - self.nodes[after - 1] < self.nodes[after] - times)]
        distance = np.abs(times - nearest)
        is_there = distance <= slack / 100
        self._fixed = np.union1d(self._fixed, nearest[is_there])
        moves = (distance < near * np.diff(self.nodes)[after - 1]) & ~np.isin(nearest, self._fixed)
        new = times[moves | (distance > slack)]
        self.nodes = np.union1d(np.setdiff1d(self.nodes, nearest[moves]), new)
        self._fixed = np.union1d(self._fixed, new)

    def cut_ramps(self, knots: Array, least: int) -> None:
        """Cuts the steps between two knots evenly, until there are at `least` so many."""
        ramps = np.searchsorted(knots, (self.nodes[:-1] + self.nodes[1:]) / 2)
        if len(knots):
            self.nodes = split(self.nodes, -(-least // np.bincount(ramps)[ramps]))

    def _given_step(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self._given, times) - 1, 0, len(self._given) - 2)

    def _fitting(self, signal: Resolved, rule: _NodeRule, times: Array) -> Array:
        """Tells for each of the case's steps whether it has room for these nodes."""
        if np.isinf(rule.most) and len(times) > _MOST_NODES + len(self._given):
            raise InputError(
                f"{signal.signal.formula.key}: changes too fast for the steps, and cannot act by its mean. It would "
                f"take over {len(times):,} more. Give that many time.steps, or smooth it."
            )
        return np.asarray(np.bincount(self._given_step(times), minlength=len(self._given) - 1) <= rule.most)

    def add_jumps(self, signal: Resolved, rule: _NodeRule, steps: Array) -> Array:
        """Adds those in these of the case's steps, and gives the steps that have not had too many."""
        times = signal.cuts[(signal.jumps > rule.jump * signal.span) & ~np.isin(signal.cuts, self._given)]
        steps = steps & self._fitting(signal, rule, times)
        self.add(times[steps[self._given_step(times)]])
        return steps

    def add_corners(self, signal: Resolved, rule: _NodeRule, steps: Array) -> None:
        """Cuts each step where the signal is furthest from its chord, again and again, as Douglas and Peucker do."""
        corners = np.zeros(0)
        for count in range(_MOST_ROUNDS):
            nodes = np.union1d(self.nodes, corners)
            distance = (rule.aim if count else rule.trigger) * signal.span + signal.noise
            allowed = np.where(steps[self._given_step((nodes[:-1] + nodes[1:]) / 2)], distance, np.inf)
            if not len(furthest := _furthest(signal, nodes, allowed)):
                break
            corners = np.append(corners, furthest)
            is_cut = np.isin(np.arange(len(steps)), self._given_step(corners))
            steps = steps & is_cut & self._fitting(signal, rule, corners)
        self.add(corners[steps[self._given_step(corners)]])


def _furthest(signal: Resolved, nodes: Array, allowed: Array) -> Array:
    """Gives the time at which the signal is furthest from its chord, in each step where that is more than `allowed`."""
    probes = probe_times(nodes[:-1], nodes[1:])
    at_probes = signal.signal(probes)

    def distance(times: Array, values: Array, steps: Array) -> Array:
        share = (times - nodes[steps]) / np.diff(nodes)[steps]
        chord = at_probes[steps, 0] * (1 - share) + at_probes[steps, -1] * share
        inside = (times > probes[steps, 0]) & (times < probes[steps, -1])
        return np.asarray(np.abs(values - chord) * (1 - 1e-7 * share) * inside)  # of equals, the first

    order = np.argsort(times := np.append(signal.times, probes))
    times, values = times[order], np.append(signal.values, at_probes)[order]
    steps = np.searchsorted(nodes, times) - 1
    distances = distance(times, values, steps)
    largest = np.maximum.reduceat(distances, np.searchsorted(times, nodes[:-1], side="right"))
    best = np.flatnonzero((distances == largest[steps]) & (distances > allowed[steps]))
    steps, firsts = np.unique(steps[best], return_index=True)
    best = best[firsts]
    # The very place, so that it does not depend on where the samples of this way to write the formula lie.
    slack = 100 * SHORTEST * nodes[-1]
    low = times[np.maximum(np.searchsorted(times, times[best] - slack) - 1, 0)]
    high = times[np.minimum(np.searchsorted(times, times[best] + slack), len(times) - 1)]
    furthest = times[best]
    for _ in range(9 if len(best) else 0):
        grid = np.column_stack([furthest, low[:, None] + (high - low)[:, None] * _ZOOM])
        furthest = grid[np.arange(len(grid)), distance(grid, signal.signal(grid), steps[:, None]).argmax(axis=1)]
        low, high = furthest - (high - low) * _ZOOM[1], furthest + (high - low) * _ZOOM[1]
    return np.asarray(furthest[np.minimum(furthest - nodes[steps], nodes[steps + 1] - furthest) > slack])


def add_nodes_of_data(nodes: TimeNodes, given: Array, survey: Survey, is_default: bool) -> None:
    """A scheme that the case names keeps the `given` nodes, unless they would lose a pulse that has no mean."""
    everywhere = np.ones(len(given) - 1, bool)
    plans = [
        (signal, _rule(roles), everywhere if is_default else missed_pulses(signal))
        for signal, roles in survey.resolved(given)
        if is_default or is_followed(roles)
    ]
    plans = [(signal, rule, nodes.add_jumps(signal, rule, steps)) for signal, rule, steps in plans]
    for signal, rule, steps in plans:
        nodes.add_corners(signal, rule, steps)
