"""The errors of the parameters that set a confirmed signal's phase, and their correlations."""

from dataclasses import replace
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from cwtracks.arrays import Float
from cwtracks.candidates.follow.arrays import Matrix, Names, Vector
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.fit import SignalFit
from cwtracks.candidates.follow.history import StageResult
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.coherent.timing import ECCENTRICITY_VECTOR, source_frame

# A signal that stops gaining before full coherence gets errors of this mismatch, since the model misses that much.
STALLED_MISMATCH = 0.1
SMALL = 0.03  # Errors are propagated with steps of so many σ, over which the table's columns are linear.

# Each row is a change in a source's parameters. Those on the sky are arcs to the east and to the north.
Steps: TypeAlias = Float[np.ndarray, "_step parameter"]


def covariance_root(data: CoherentData, fit: SignalFit, result: StageResult) -> Matrix:
    """Return a matrix R such that RᵀR is the covariance of the parameters. Those on the sky are arcs.

    Each row is an independent change of one standard deviation. At full coherence the covariance comes from the Fisher
    matrix, and otherwise from the stage's metric.
    """
    source, freed = result.source, result.freed
    if fit.stage.fully_coherent:
        information = _fisher_matrix(data, fit, freed)
    else:
        information = result.maximum.metric / STALLED_MISMATCH
    lengths = data.space.lengths(source, freed)
    lengths[0] = 1.0  # This is in Hz, and wide because a source may lie beyond the band.
    # The 3 below is a prior, which leaves a parameter that the data cannot measure with the variance length² / 3.
    scaled = information * np.outer(lengths, lengths)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(scaled + np.diag(3 + 1e-13 * np.diag(scaled)))) * lengths)


def _fisher_matrix(data: CoherentData, fit: SignalFit, freed: Names) -> Matrix:
    """Return the Fisher matrix of the phase's parameters, with the four amplitude parameters projected out."""
    samples, derivatives = data.read(fit.source, data.no_injection).samples, data.derivatives(fit.source, freed)
    # With the samples' weights, the response is also the variance of the noise, but for the overlap of the blocks.
    patterns = np.stack([samples.a, samples.b]).reshape(2, -1) * np.sqrt(samples.response.ravel(), dtype=np.float64)
    # Each row is the change in the whitened signal per unit of a parameter, apart from a factor of i.
    changes = 2 * np.pi * derivatives.reshape(len(derivatives), -1) * (fit.amplitudes @ patterns)
    # Take out what a change in the amplitudes could mimic, which is the part along a and b.
    changes -= changes @ patterns.T @ np.linalg.pinv(patterns @ patterns.T, rcond=1e-9) @ patterns
    return np.asarray(2 * (changes @ changes.conj().T).real)


def stepped(source: Vector, steps: Float[np.ndarray, "step parameter"]) -> Float[np.ndarray, "step parameter"]:
    """Return the source moved by each of the `steps`, whose parts on the sky are arcs to the east and the north."""
    near, (n, *east_north) = source + steps, source_frame(source, np)
    x, y, z = (n + steps[:, 1:3] @ east_north).T
    sky, moves = np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=1), steps[:, 1:3] != 0
    # An angle that no step moves, and a step that stays in place on the sky, keep the source's exact value.
    near[:, 1:3] = np.where(moves.any(axis=0) & moves.any(axis=1, keepdims=True), sky, source[1:3])
    return np.asarray(near)


def unseen_steps(data: CoherentData, fit: SignalFit, result: StageResult) -> Steps:
    """Return a step for each parameter that the fit held still, though a real star has it: f1, f2, κ or η.

    These are independent changes of one standard deviation of the held parameters, were they fitted too. Each includes
    the change in the other parameters that hides it best in these data.
    """
    space = data.space
    held = [space.timing.names.index(name) for name in space.all_freed if name not in result.freed]
    root = covariance_root(data, fit, replace(result, freed=space.all_freed))
    # The columns of Q span those combinations of the rows that change a held parameter.
    return np.asarray(np.linalg.qr(root[:, held])[0].T @ root)


def errors(data: CoherentData, fit: SignalFit, result: StageResult) -> dict[str, Any]:
    """Return the `error_columns` of a fit."""
    return error_columns(data.space, result.source, covariance_root(data, fit, result), unseen_steps(data, fit, result))


def error_columns(space: ParameterSpace, source: Vector, root: Steps, unseen: Steps) -> dict[str, Any]:
    """Return each parameter's standard deviation, and the texts `correlations` and `unseen`, as verdicts.csv has them.

    The texts read "f0:alpha=0.3 f0:f1=-0.9" and "f0=1e-8 f1=2e-13|f0=3e-9 f2=1e-19", with a bar between two steps. They
    keep every digit, because a correlation can lie within 1e-10 of ±1.
    """
    changes = _changes(space, source, root)
    sigma = {name: float(np.linalg.norm(changes[name])) for name in space.column_names}
    pairs = combinations([name for name in sigma if sigma[name]], 2)
    correlations = (f"{a}:{b}={float(changes[a] @ changes[b] / sigma[a] / sigma[b])!r}" for a, b in pairs)
    # At an eccentricity of zero argp has no meaning, so the unseen steps give the orbit's shape as κ and η.
    shown = {name: x for name, x in _changes(space, source, unseen).items() if name not in ("ecc", "argp")}
    steps = (" ".join(f"{name}={float(x[k])!r}" for name, x in shown.items() if x[k]) for k in range(len(unseen)))
    texts = {"correlations": " ".join(correlations), "unseen": "|".join(steps)}
    return {f"{name}_error": value for name, value in sigma.items()} | texts


def _changes(space: ParameterSpace, source: Vector, steps: Steps) -> dict[str, Float[np.ndarray, " step"]]:
    """Return the change that each step makes in each column of the table, and in κ and η, by central differences."""
    after, before = (space.columns(stepped(source, sign * SMALL * steps)) for sign in (1, -1))
    # These columns repeat with a period, so a step across the end of one must not count as a large change.
    periods, found = {"alpha": 2 * np.pi, "argp": 2 * np.pi, "tasc": after.get("period")}, {}
    for name in after:
        change, period = after[name] - before[name], periods.get(name)
        found[name] = (change if period is None else change - period * np.rint(change / period)) / (2 * SMALL)
    p, step = space.timing.named(source), space.timing.named(steps.T)
    if space.timing.is_standard and "kappa" in p:
        # κ + iη is ecc exp(i argp). Differences would fail where ecc is far below its error, so these are derivatives.
        shape, change = complex(p["kappa"], p["eta"]), step["kappa"] + 1j * step["eta"]
        turned = change * np.exp(-1j * np.angle(shape))
        found |= {"ecc": turned.real, "argp": turned.imag / (abs(shape) or np.inf)}
        found |= {name: step[name] for name in ECCENTRICITY_VECTOR}
    return found
