"""Decide whether a candidate is a transient, and find the interval in which it is on.

A *transient* has the usual phase, and an amplitude that is constant from its start for its duration and otherwise zero.
That is the rectangular window of Prix, Giampanis and Messenger (arXiv:1104.1704). Such candidates are so rare that
these sums run on the host.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.candidates.follow.arrays import Vector
from cwtracks.candidates.follow.candidate import Candidate, Decision
from cwtracks.candidates.follow.coherent_data import Interval
from cwtracks.candidates.follow.history import StageHistory
from cwtracks.candidates.follow.outcome import SIGNAL, TRANSIENT, UNDECIDED
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb
from cwtracks.units import DAY

PARTLY_IN_PHASE = "loud for a part of the time, and neither a steady signal nor a transient fits"
CUTS = 1024  # the most times at which a transient may start or end
MOST_ROUNDS = 3  # of fitting the interval and the other parameters in turn


def decide_in_part(burst: Decision, decide: Callable[[Candidate], Decision]) -> Decision:
    """Decide on a candidate that does not persist, by following it up again in the interval in which it is loud.

    `burst` is the decision that it is an artefact, which stands unless a transient fits. `decide` judges a candidate as
    a steady signal.
    """
    candidate, inner = burst.candidate, burst
    interval = loudest_interval(candidate, burst.history)
    for _ in range(MOST_ROUNDS):
        if interval.duration < candidate.settings.shortest_transient:
            return burst
        inner = decide(candidate.within(interval, inner.history.best))
        if inner.verdict != SIGNAL:
            break
        before, interval = interval, coherent_interval(candidate, inner.history.best.source)
        if interval.share > candidate.settings.longest_transient:
            # The first fit had followed a steady signal for a part of the time only.
            whole = decide(replace(candidate, earlier=inner.history.best))
            return whole if whole.verdict == SIGNAL else burst._replace(verdict=UNDECIDED, reason=PARTLY_IN_PHASE)
        if interval == before:
            break
    if inner.verdict == SIGNAL and inner.history.best.stage.fully_coherent:
        return inner._replace(verdict=TRANSIENT)
    # It cannot be told from a line, or does not keep its phase. That is usual for a disturbance of some hours only.
    is_open = inner.verdict in (SIGNAL, UNDECIDED) and interval.duration >= DAY
    return burst._replace(verdict=UNDECIDED, reason=inner.reason or PARTLY_IN_PHASE) if is_open else burst


def loudest_interval(candidate: Candidate, history: StageHistory) -> Interval:
    """Return the interval that maximises the observed share of z over the square root of the expected share.

    The variance of noise grows as the expected share, so this is the interval's own z, up to a constant. It needs the
    phase to hold only within the windows of the run's decisive stage.
    """
    fit = candidate.fit(history.best, history.decisive.stage)
    observed, expected = (_between_cuts(shares.sum(axis=0)) for shares in fit.shares)
    return _best(candidate, fit.edges, np.where(expected > 0, observed / np.sqrt(np.abs(expected) + 1e-30), 0))


def coherent_interval(candidate: Candidate, source: Vector) -> Interval:
    """Return the interval with the highest fully coherent 2F along a source's track."""
    real, imag, a, b, _, variance, _ = candidate.data.read(source, candidate.added).samples
    terms = np.array([*FaFb.of(a, b, real, imag), *AntennaMatrix.of(a, b, variance)], np.float64)
    # The cuts lie before blocks that hold data.
    blocks = np.flatnonzero(candidate.data.level.any(axis=0))
    edges = np.append(blocks[:: len(blocks) // CUTS + 1], blocks[-1] + 1)
    sums = [_between_cuts(each) for each in np.add.reduceat(terms, edges[:-1], axis=1)]
    f, m = FaFb(*sums[:4]), AntennaMatrix(*sums[4:])
    # F = (B |Fa|² + A |Fb|² - 2 C Re(Fa Fb*)) / (A B - C²). The floor serves intervals that see one polarisation only.
    of_a, of_b = f.a_real**2 + f.a_imag**2, f.b_real**2 + f.b_imag**2
    numerator = m.B * of_a + m.A * of_b - 2 * m.C * (f.a_real * f.b_real + f.a_imag * f.b_imag)
    return _best(candidate, edges, numerator / (m.determinant + 1e-4 * m.trace**2 + 1e-30))


def _between_cuts(parts: Float[np.ndarray, " part"]) -> Float[np.ndarray, "cut cut"]:
    """Return the sum of the `parts` from each cut, the row, to each cut, the column."""
    running = np.append(0, np.cumsum(parts))
    return np.asarray(running - running[:, None])


def _best(candidate: Candidate, edges: Integer[np.ndarray, " cut"], scores: Float[np.ndarray, "cut cut"]) -> Interval:
    """Return the interval with the highest score. `edges` is the block before which each cut lies."""
    first, stop = np.unravel_index(np.triu(scores, 1).argmax(), scores.shape)
    return candidate.data.interval_of(edges[first], edges[stop])
