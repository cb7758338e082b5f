"""Measure a confirmed signal: its 2F, its amplitude parameters, and the errors of all its parameters."""

from dataclasses import replace

import numpy as np

from cwtracks.arrays import Complex, Float
from cwtracks.candidates.follow.candidate import Candidate
from cwtracks.candidates.follow.errors import errors
from cwtracks.candidates.follow.fit import SignalFit
from cwtracks.candidates.follow.history import StageHistory
from cwtracks.candidates.follow.outcome import TRANSIENT, WANDERS, Outcome
from cwtracks.candidates.follow.two_f import two_f
from cwtracks.physics import antenna

# The posterior's grid in cos ι and ψ is sized by DRAWS simulated noisy fits. It reaches REACH of their standard
# deviations to each side, and has POINTS along each axis.
DRAWS, REACH, POINTS = 200, 8.0, 161


def measured(outcome: Outcome, candidate: Candidate, history: StageHistory) -> Outcome:
    """Return the outcome of a signal or a transient with its measurements, and with a remark on what it needed."""
    data, best, fit = candidate.data, history.best, candidate.fit(history.best)
    growth = two_f(data, data.read(best.source, candidate.added))
    found = {name: float(values[-1]) for name, values in growth.items() if name != "time"}
    found |= amplitudes(fit, data.unit, candidate.rng) | errors(data, fit, best) | {"snr": (2 * fit.half_snr2) ** 0.5}
    if outcome.verdict == TRANSIENT:
        found |= {"start": data.interval.start, "duration": data.interval.duration}
    notes = [f"needs {data.space.in_words(history.freed)}"] if history.freed else []
    notes += [] if best.stage.fully_coherent else [WANDERS]
    # The stages that the run skipped get the z of the final source.
    trail, skipped = outcome.trail.copy(), np.flatnonzero(np.isnan(outcome.trail[: best.stage.index]))
    trail[skipped] = candidate.scan(best.source).z[skipped]
    return replace(outcome, measured=found, growth=growth, trail=trail, reason="; ".join(notes))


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
