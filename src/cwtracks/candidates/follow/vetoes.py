"""The vetoes. Each takes a run that stands out from Gaussian noise, and returns whether it fails the test.

A line *at rest* has a constant frequency in the detector. A line *on the track* wanders as the template's frequency
does at the Earth's centre, but lacks the daily modulation of a signal. With a signal, z has the variance 1 + k z, where
k is `variance_per_z`.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np

from cwtracks.arrays import Bool, Float
from cwtracks.candidates.follow.candidate import Candidate
from cwtracks.candidates.follow.history import StageHistory
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.units import DAY

ONE_DETECTOR = "one detector only"
SHORT_TIME = "a short time only"
DOPPLER_OFF = "louder with the Doppler shift off"
LIKE_A_LINE = "as loud with the Doppler shift off: these data cannot tell it from a line"

STRETCHES = 16  # of equal weight, into which the test of persistence cuts the data
LINE_SECONDS = (DAY / 6, DAY)  # Lines on the track are also sought on the stages nearest to these lengths.


def in_one_detector(candidate: Candidate, history: StageHistory, settings: FollowUpSettings) -> bool:
    """A signal is in every detector, and most lines are in one (Keitel and others, arXiv:1311.5738).

    A detector fails if its share of z `_falls_short` of the share that the fitted signal predicts.
    """
    best = history.best
    observed, expected = (shares.sum(axis=1) for shares in candidate.fit(best).shares)
    # A detector's share includes its products with the other detectors, which lowers the scatter of the share. The
    # factors 0.6 and 1/4 allow for that.
    return _falls_short(observed, expected, best.z, 0.6 + best.variance_per_z * best.z / 4, settings)


def in_short_time(candidate: Candidate, history: StageHistory, settings: FollowUpSettings) -> bool:
    """A steady signal builds up its z as its antenna patterns predict, and a transient does not (arXiv:1104.1704).

    Each test removes a part of the data: one interval of up to `longest_transient`, or three of its eight equal pieces.
    The run fails if the share of z in the rest `_falls_short`.
    """
    decisive, kept = history.decisive, _kept_stretches(settings.longest_transient)
    of_all_detectors = (each.sum(axis=0) for each in candidate.fit(history.best, decisive.stage).shares)
    by_stretch = (each.reshape(STRETCHES, -1).sum(axis=1) for each in of_all_detectors)
    observed, expected = (kept @ each for each in by_stretch)
    # At full coherence a share is linear in the stretch's amplitude while z is quadratic, hence a quarter of the term.
    variance = 1 + decisive.variance_per_z * decisive.z / (4 if decisive.stage.fully_coherent else 1)
    return _falls_short(observed, expected, decisive.z, variance, settings)


def line_at_rest(candidate: Candidate, history: StageHistory, settings: FollowUpSettings) -> bool:
    """A line fits as well with the Doppler modulation off (Zhu, Papa and Walsh, arXiv:1707.05268).

    It fails if ρ²(line) > `rival_share` × ρ²(signal), and subtracting lines takes away `explained_share` of z. The
    second condition spares a signal that only crosses a louder line. Within hours a line and a signal hold the same ρ².
    There z takes its place, which the antenna patterns and the phases between the detectors raise for a signal.
    """
    best = history.best
    lines = candidate.lines(best)
    if best.stage.seconds >= DAY:
        rivals = lines.at_rest.half_snr2 > settings.rival_share * candidate.fit(best).half_snr2
    else:
        # If a true signal would look as much like a line, only a far louder line counts. Else the last veto decides.
        share = settings.rival_share if lines.likeness < settings.rival_share else settings.lenient.rival_share
        rivals = lines.at_rest.z > share * lines.z
    return bool(rivals and lines.z_without_lines < (1 - settings.explained_share) * lines.z)


def line_on_track(candidate: Candidate, history: StageHistory, settings: FollowUpSettings) -> bool:
    """The same test with only the Earth's rotation off, which catches a line that drifts as the template does.

    A true signal gives such a line the mean z μ = `likeness` × z. It fails if the line exceeds `line_excess` × μ by
    more than noise does with the probability of a false dismissal, or if it beats a signal that it does not resemble.
    """
    best, stages = history.best, candidate.data.stages
    shorter = [min(stages, key=lambda stage: abs(math.log(stage.seconds / seconds))) for seconds in LINE_SECONDS]
    for stage in [best.stage, *(each for each in shorter if each.index < best.stage.index)]:
        lines = candidate.lines(best, stage)
        line, mean = lines.on_track, max(lines.likeness * lines.z, 0)
        scatter = settings.sigmas(1 + len(LINE_SECONDS)) * math.sqrt(1 + line.variance_per_z * mean)
        is_too_loud = line.z > settings.line_excess * mean + max(scatter, line.z_of_noise)
        if is_too_loud or (line.z > max(lines.z, line.z_of_noise) and lines.likeness < settings.rival_share):
            return True
    return False


def like_a_line(candidate: Candidate, history: StageHistory, settings: FollowUpSettings) -> bool:
    """The last test cannot decide if the data hardly show the Earth's rotation, as for a star above the Earth's pole.

    A line on the track has z with a true line, and `likeness` × z with a true signal. To pass, it must stay below the
    midpoint by the standard deviations that the false dismissal sets.
    """
    best = history.best
    # No line follows the Earth's orbit in phase over all the data, unless freed parameters help the template to fit.
    if best.stage.fully_coherent and not best.freed and candidate.data.resolves_earth_orbit(best.source):
        return False
    lines = candidate.lines(best)
    midpoint = (1 + lines.likeness) / 2 * lines.z
    return bool(lines.likeness > settings.rival_share or lines.on_track.z > midpoint - settings.sigmas())


VETOES = (
    (in_one_detector, ONE_DETECTOR),
    (line_at_rest, DOPPLER_OFF),
    (in_short_time, SHORT_TIME),
    (line_on_track, DOPPLER_OFF),
    (like_a_line, LIKE_A_LINE),
)


def first_failed(candidate: Candidate, history: StageHistory) -> str:
    """Return the reason of the first veto that a run fails, or an empty string if it passes all."""
    return next((reason for veto, reason in VETOES if veto(candidate, history, candidate.settings)), "")


def is_hopeless(candidate: Candidate, history: StageHistory) -> bool:
    """Return whether a run fails one of the first two vetoes so badly that no better fit would pass."""
    return any(veto(candidate, history, candidate.settings.lenient) for veto, _ in VETOES[:2])


def _falls_short(
    observed: Float[np.ndarray, " part"],
    expected: Float[np.ndarray, " part"],
    z: float,
    variance: float,
    settings: FollowUpSettings,
) -> bool:
    """Return whether some part's share of z is below `least_share` of the `expected`, by more than noise explains.

    `variance` is that of the whole z. A part's departure from its share s of the whole has s (1 - s) times that.
    """
    scatter = settings.sigmas(len(observed)) * np.sqrt(np.maximum(expected * (1 - expected), 0) * variance) / z
    return bool((observed < np.minimum(settings.least_share * expected, expected - scatter)).any())


@cache
def _kept_stretches(longest: float) -> Bool[np.ndarray, "subset stretch"]:
    """Return the stretches outside each interval of up to the share `longest`, and outside any 3 of 8 pieces."""
    k = np.arange(STRETCHES)
    intervals = [(k < a) | (k >= b) for a, b in combinations(range(STRETCHES + 1), 2) if b - a <= longest * STRETCHES]
    return np.array([*intervals, *(~np.isin(8 * k // STRETCHES, loud) for loud in combinations(range(8), 3))])
