"""Estimate a confirmed signal's amplitude parameters, and the errors of all its parameters."""

import numpy as np

from cwtracks.arrays import Complex, Float
from cwtracks.candidates.follow.arrays import Matrix, Vector
from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.fit import SignalFit
from cwtracks.candidates.follow.ladder import StageResult
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.coherent.timing import source_frame
from cwtracks.physics import antenna

# A signal that stops gaining before full coherence gets errors of this mismatch, since the model misses that much.
STALLED_MISMATCH = 0.1
SMALL = 0.03  # Errors are propagated with steps of so many σ, over which the table's columns are linear.
# The posterior's grid in cos ι and ψ is sized by DRAWS simulated noisy fits. It reaches REACH of their standard
# deviations to each side, and has POINTS along each axis.
DRAWS, REACH, POINTS = 200, 8.0, 161


def covariance_root(data: CoherentData, fit: SignalFit, result: StageResult) -> Matrix:
    """Return a matrix R such that RᵀR is the covariance of the parameters. Those on the sky are arcs.

    Each row is an independent change of one standard deviation. At full coherence the covariance comes from the Fisher
    matrix, and otherwise from the stage's metric.
    """
    source, freed = result.source, result.freed
    if fit.stage.fully_coherent:
        information = _fisher_matrix(fit, data.derivatives(source, freed))
    else:
        information = result.maximum.metric / STALLED_MISMATCH
    lengths = data.space.lengths(source, freed)
    lengths[0] = 1.0  # This is in Hz, and wide because a source may lie beyond the band.
    # The 3 below is a prior, which leaves a parameter that the data cannot measure with the variance length² / 3.
    scaled = information * np.outer(lengths, lengths)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(scaled + np.diag(3 + 1e-13 * np.diag(scaled)))) * lengths)


def _fisher_matrix(fit: SignalFit, derivatives: Float[np.ndarray, "parameter detector block"]) -> Matrix:
    """Return the Fisher matrix of the phase's parameters, with the four amplitude parameters projected out."""
    samples = fit.track.samples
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


def errors(space: ParameterSpace, source: Vector, root: Matrix) -> dict[str, float]:
    """Return the standard deviation of each column of the table, from the `covariance_root`."""
    # Row 0 of each column is the source itself.
    columns, found = space.columns(np.concatenate([source[None], stepped(source, SMALL * root)])), {}
    # These columns repeat with a period, so a step across the end of one must not count as a large change.
    periods = {"alpha": 2 * np.pi, "argp": 2 * np.pi, "tasc": columns["period"][0] if "period" in columns else 0}
    for name, values in columns.items():
        change = values[1:] - values[0]
        if periods.get(name):
            change -= periods[name] * np.rint(change / periods[name])
        found[f"{name}_error"] = float(np.linalg.norm(change) / SMALL)
    return found


def amplitudes(fit: SignalFit, unit: float, rng: np.random.Generator) -> dict[str, float]:
    """Return h0, cos ι and ψ. `unit` is the strain that an amplitude of 1 in the samples stands for.

    At full coherence these are posterior means for randomly oriented sources, and come with standard deviations. The
    best fit would not do, since noise always pushes it away from circular polarisation. On shorter stages they are the
    best fit, without errors.
    """
    v, covariance = fit.amplitudes, fit.covariance
    best = {name: float(value[0]) for name, value in _amplitude_parameters(v[None]).items()}
    if not fit.stage.fully_coherent:
        return best | {"h0": best["h0"] * unit}
    # The error of v has the covariance M⁻¹, half in the real part and half in the imaginary. The scatter of such noisy
    # fits sets the extent of the grid in cos ι and ψ.
    noise = rng.multivariate_normal(np.zeros(2), np.linalg.pinv(covariance, rcond=1e-9) / 2, (2, DRAWS))
    noisy, steps = _amplitude_parameters(v + noise[0] + 1j * noise[1]), (np.arange(POINTS) + 0.5) / POINTS
    low, high = np.clip(best["cosi"] + REACH * noisy["cosi"].std() * np.array([-1, 1]), -1, 1)
    turn = min(REACH * _wrapped_psi(noisy["psi"] - best["psi"]).std(), np.pi / 4)
    cosi, psi = np.meshgrid(low + (high - low) * steps, best["psi"] + turn * (2 * steps - 1))
    # `shape` is v for h0 = 1 at each grid point. The best h0 there is overlap / norm, and its log-likelihood ratio is
    # overlap² / norm.
    shape = antenna.amplitudes(cosi, psi)
    norm, overlap = ((shape.conj() @ covariance) * shape).sum(axis=-1).real, np.abs(shape.conj() @ covariance @ v)
    # The phase and h0 are integrated out, each near its best value.
    weight = np.exp(overlap**2 / norm - (overlap**2 / norm).max()) / (overlap + 1e-30)
    weight /= weight.sum()
    found, h0, h0_variance = {}, overlap / norm * unit, unit**2 / (2 * norm)
    for name, value, variance in (("h0", h0, h0_variance), ("cosi", cosi, 0), ("psi", psi, 0)):
        found[name] = float((weight * value).sum())
        found[f"{name}_error"] = float(np.sqrt((weight * ((value - found[name]) ** 2 + variance)).sum()))
    return found | {"psi": float(_wrapped_psi(np.array(found["psi"])))}


def _wrapped_psi(psi: np.ndarray) -> np.ndarray:
    """Return ψ within ±π/4. Adding π/2 to ψ only changes the signal's sign."""
    return (psi + np.pi / 4) % (np.pi / 2) - np.pi / 4


def _amplitude_parameters(v: Complex[np.ndarray, "signal 2"]) -> dict[str, Float[np.ndarray, " signal"]]:
    """Return h0, cos ι and ψ of signals v · (a, b), with h0 in the unit of the samples.

    The two circular polarisations have the amplitudes h0 (1 ± cos ι)² / 2, and their phases differ by 4ψ.
    """
    right, left = v[:, 0] + 1j * v[:, 1], v[:, 0] - 1j * v[:, 1]
    more, less = np.sqrt(np.abs(right)), np.sqrt(np.abs(left))
    return {"h0": (more + less) ** 2 / 2, "cosi": (more - less) / (more + less), "psi": np.angle(right / left) / 4}
