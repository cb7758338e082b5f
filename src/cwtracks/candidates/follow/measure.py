"""A signal's parameters and amplitudes, with their uncertainties."""

import numpy as np

from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.fit import Fit
from cwtracks.candidates.follow.ladder import Step
from cwtracks.candidates.follow.space import Space
from cwtracks.physics import antenna
from cwtracks.physics.sky import sky_frame

STALLED_MISMATCH = 0.1  # the least that the model misses of a signal that stops gaining
SMALL = 0.03  # of a standard deviation, within which the columns are linear in the parameters
DRAWS, REACH, POINTS = 200, 8.0, 161  # noisy fits that size a grid in cos ι and ψ; its half-width in their scatter


def covariance_root(ground: CoherentData, fit: Fit, step: Step) -> np.ndarray:
    """[draw, parameter]: independent changes of one standard deviation. Those on the sky are arcs."""
    source, opened = step.source, step.opened
    if fit.rung.is_whole:
        information = _fisher_matrix(fit, ground.derivatives(source, opened))
    else:
        information = step.summit.metric / STALLED_MISMATCH
    lengths = ground.space.lengths(source, opened)
    lengths[0] = 1.0  # hertz: a source may lie beyond the band
    # What the data cannot measure is left with the spread of its range.
    scaled = information * np.outer(lengths, lengths)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(scaled + np.diag(3 + 1e-13 * np.diag(scaled)))) * lengths)


def _fisher_matrix(fit: Fit, derivatives: np.ndarray) -> np.ndarray:
    """Of the phase's parameters, with the amplitudes free."""
    samples = fit.reading.samples
    patterns = np.stack([samples.a, samples.b]).reshape(2, -1) * np.sqrt(samples.response.ravel(), dtype=np.float64)
    changes = 2 * np.pi * derivatives.reshape(len(derivatives), -1) * (fit.amplitudes @ patterns)
    changes -= changes @ patterns.T @ np.linalg.pinv(patterns @ patterns.T, 1e-9) @ patterns
    return np.asarray(2 * (changes @ changes.conj().T).real)


def stepped(source: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """[step, parameter]"""
    near, (_, alpha, delta, *_) = source + steps, source
    n, *sideways = sky_frame(alpha, delta, np)
    x, y, z = (n + steps[:, 1:3] @ sideways).T
    sky, moves = np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=1), steps[:, 1:3] != 0
    near[:, 1:3] = np.where(moves.any(axis=0) & moves.any(axis=1, keepdims=True), sky, source[1:3])
    return np.asarray(near)


def errors(space: Space, source: np.ndarray, root: np.ndarray) -> dict[str, float]:
    """The standard deviation of each column."""
    near = stepped(source, SMALL * root)
    columns, found = space.columns(np.concatenate([source[None], near])), {}
    turns = {"alpha": 2 * np.pi, "argp": 2 * np.pi, "tasc": columns["period"][0] if "period" in columns else 0}
    for name, values in columns.items():
        change = values[1:] - values[0]
        if turns.get(name):
            change -= turns[name] * np.rint(change / turns[name])
        found[f"{name}_error"] = float(np.linalg.norm(change) / SMALL)
    return found


def amplitudes(fit: Fit, unit: float, rng: np.random.Generator) -> dict[str, float]:
    """h0, cos ι and ψ: at full coherence their posterior means and standard deviations, for random orientations.

    The best fit would not do, since noise always pushes it away from circular polarisation.
    """
    v, covariance = fit.amplitudes, fit.covariance
    best = {name: float(value[0]) for name, value in _from_patterns(v[None]).items()}
    if not fit.rung.is_whole:
        return best | {"h0": best["h0"] * unit}
    noise = rng.multivariate_normal(np.zeros(2), np.linalg.pinv(covariance, 1e-9) / 2, (2, DRAWS))
    others, steps = _from_patterns(v + noise[0] + 1j * noise[1]), (np.arange(POINTS) + 0.5) / POINTS
    low, high = np.clip(best["cosi"] + REACH * others["cosi"].std() * np.array([-1, 1]), -1, 1)
    turn = min(REACH * _within_a_quarter(others["psi"] - best["psi"]).std(), np.pi / 4)
    cosi, psi = np.meshgrid(low + (high - low) * steps, best["psi"] + turn * (2 * steps - 1))
    shape = antenna.amplitudes(cosi, psi)
    norm, overlap = ((shape.conj() @ covariance) * shape).sum(axis=-1).real, np.abs(shape.conj() @ covariance @ v)
    # The phase and h0 are integrated out, each near its best value.
    weight = np.exp(overlap**2 / norm - (overlap**2 / norm).max()) / (overlap + 1e-30)
    weight /= weight.sum()
    found = {}
    for name, value, variance in (
        ("h0", overlap / norm * unit, unit**2 / (2 * norm)),
        ("cosi", cosi, 0),
        ("psi", psi, 0),
    ):
        found[name] = float((weight * value).sum())
        found[f"{name}_error"] = float(np.sqrt((weight * ((value - found[name]) ** 2 + variance)).sum()))
    return found | {"psi": float(_within_a_quarter(np.array(found["psi"])))}


def _within_a_quarter(psi: np.ndarray) -> np.ndarray:
    return (psi + np.pi / 4) % (np.pi / 2) - np.pi / 4


def _from_patterns(v: np.ndarray) -> dict[str, np.ndarray]:
    """The signal v · (a, b) has the circular parts h0 (1 ± cos ι)² / 2, whose phases differ by 4 ψ."""
    right, left = v[:, 0] + 1j * v[:, 1], v[:, 0] - 1j * v[:, 1]
    more, less = np.sqrt(np.abs(right)), np.sqrt(np.abs(left))
    return {"h0": (more + less) ** 2 / 2, "cosi": (more - less) / (more + less), "psi": np.angle(right / left) / 4}
