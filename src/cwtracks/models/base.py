"""What every signal model shares: a frequency, a sky position and the detector's Doppler shift."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from cwtracks.errors import InputError
from cwtracks.physics.sky import dot

SPIN_DOWNS = ("f1", "f2")  # the columns that make `f0` depend on a reference time
Range = tuple[float, float]
"""The type of a model's field that the config gives as `[low, high]`, or as one number to fix it.

Parameters
----------
low, high : float
    The two ends, in the unit of the field.

Examples
--------
>>> from cwtracks import Range
>>> period_days: Range = (7.0, 15.0)
>>> shortest, longest = period_days
>>> longest - shortest
8.0
"""

Templates = dict[str, np.ndarray]
"""Templates as one array for each parameter, by name. The arrays have a value for each template."""

TWO_PI = 2 * math.pi
NOMINAL_SPEED = 1e-4  # the v/c that sets the sky resolution, Eq. (A2)
ANGLE_SLACK = 5e-3  # Angles may overshoot by so many radians, which admits 6.2832 for 2π and 1.5708 for π/2.


@dataclass(frozen=True)
class Run:
    """The observing run: the SFT length and the span of the data, which is all that a bank needs to know of it.

    Parameters
    ----------
    tsft : float
        The length of an SFT in seconds, or `search.coherence` where that is set. A bin is one over this.
    start, end : float
        The start of the first SFT and the end of the last, in GPS seconds.

    Attributes
    ----------
    duration : float
        From `start` to `end`, gaps included, in seconds: the paper's T_obs.
    middle : float
        Halfway between them, in GPS seconds.

    Examples
    --------
    >>> from cwtracks.models import Run
    >>> run = Run(tsft=1024, start=1238166018, end=1238166018 + 2 * 86400)
    >>> run.duration, run.middle
    (172800, 1238252418.0)
    """

    tsft: float
    start: float
    end: float

    @property
    def t_coh(self) -> float:
        """The coherence time, which is the value of `tsft`. It need not be the length of an SFT."""
        return self.tsft

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


@dataclass(frozen=True)
class Parameter:
    """One axis of the parameter space.

    A unit of it holds `density × Π p[name] ** exponents[name]` templates: the number of bins by which a unit change
    moves the track, or one over the resolution of Eq. (27). The product over all axes is the density of Eq. (31).

    Parameters
    ----------
    name : str
        Its key in `p`, and its column in the results unless `Model.to_columns` changes that.
    bounds : Range
        The range to search, in the unit in which `Model.track` takes it. Equal ends fix the parameter.
    density : float
        Templates per unit of the parameter, before the powers in `exponents` multiply it.
    exponents : mapping of str to float, optional
        The power of each parameter on which the density depends, by name.
    prior_exponent : float, default 0
        Sources are spread as `value ** prior_exponent`. This sets the population to which a depth refers.
    angle : bool, default False
        True for an angle in radians, which wraps round.

    Examples
    --------
    An orbit moves the track by up to f0 × asini × omega Hz. So with SFTs of 1024 s, as in Eq. (A5):

    >>> from cwtracks import Parameter
    >>> asini = Parameter("asini", (5.0, 15.0), density=1024, exponents={"f0": 1, "omega": 1})

    At 100 Hz and 1e-5 rad/s, a light-second holds about one template:

    >>> round(asini.density * 100 * 1e-5, 3)
    1.024
    """

    name: str
    bounds: Range
    density: float
    exponents: Mapping[str, float] = field(default_factory=dict)
    prior_exponent: float = 0.0
    angle: bool = False


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A family of tracks. Every field but `run` is a key of the config's `model` section.

    To write one, subclass it as a frozen dataclass and define `parameters` and `track`. Then name it in the config as
    `my_module:MyModel`. The frequency `f0` and the sky position come from this class.

    Parameters
    ----------
    run : cwtracks.models.Run
        The observing run. A campaign takes it from the data.
    alpha, delta : Range, optional
        Right ascension and declination, in radians: by default the whole sky. `alpha=(-0.3, 0.3)` crosses zero.
    roemer_delay : bool, default False
        Follow the source in barycentric time. Eq. (2) uses the detector's time, which differs by up to 500 s.

    Examples
    --------
    A star whose frequency jumps in the middle of the data:

    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from cwtracks import Model, Parameter, Range
    >>> from cwtracks.models import Run
    >>> @dataclass(frozen=True, kw_only=True)
    ... class Jumping(Model):
    ...     jump: Range  # Hz
    ...
    ...     def parameters(self):
    ...         return [Parameter("jump", self.jump, density=self.run.tsft)]
    ...
    ...     def track(self, p, t, doppler, xp):
    ...         change = xp.where(t > 0, p["jump"], 0)
    ...         return change + (p["f0"] + change) * doppler
    >>> model = Jumping(run=Run(1024, 1238166018, 1238338818), jump=(0.0, 0.005))
    >>> model.columns
    ['f0', 'alpha', 'delta', 'jump']
    >>> model.track({"f0": 100.0, "jump": 0.002}, t=np.array([-3600, 3600]), doppler=0.0, xp=np).tolist()
    [0.0, 0.002]
    """

    run: Run
    alpha: Range = (0.0, TWO_PI)
    delta: Range = (-math.pi / 2, math.pi / 2)
    roemer_delay: bool = False

    def __post_init__(self) -> None:
        width, furthest = self.alpha[1] - self.alpha[0], max(map(abs, self.alpha))
        # A negative width means that the ends of alpha are swapped, as in [6.0, 0.3] for a range across zero.
        # The advice to take a turn off the lower end is given only where it would make a valid range in radians.
        if 0 < -width < TWO_PI - ANGLE_SLACK and furthest <= TWO_PI + ANGLE_SLACK:
            raise InputError(
                f"model.alpha: {list(self.alpha)} is backwards. Put the lower end first; to cross zero, write "
                f"[{self.alpha[0] - TWO_PI:.4f}, {self.alpha[1]:g}]."
            )
        for name in (f.name for f in fields(self)):
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) == 2 and not value[0] <= value[1]:
                raise InputError(f"model.{name}: {list(value)} is backwards. Put the lower end first.")
        if width > TWO_PI + ANGLE_SLACK or furthest > 2 * TWO_PI:
            raise InputError(f"model.alpha: {list(self.alpha)} exceeds a circle. Give radians, not degrees.")
        if max(map(abs, self.delta)) > math.pi / 2 + ANGLE_SLACK:
            raise InputError(f"model.delta: {list(self.delta)} passes a pole. Give radians within ±π/2.")

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The axes beyond `f0` and the sky.

        Returns
        -------
        list of Parameter
            Each with its range and its template density (Eq. (27)), in the unit in which `track` takes it.
        """

    @abstractmethod
    def track(self, p: Mapping[str, Any], t: Any, doppler: Any, xp: Any) -> Any:
        """The frequency at the detector less `p["f0"]`: the paper's f(t; λ), of which Eq. (2) is one.

        Leaving `f0` out keeps the result precise in float32. All arrays broadcast against each other.

        Parameters
        ----------
        p : mapping of str to array
            `f0` in Hz, and each of `parameters` by its name.
        t : array
            Seconds from `run.middle`.
        doppler : array
            v·n/c: the detector's velocity towards the source, in units of c.
        xp : module
            The array library to use, `numpy` or `jax.numpy`.

        Returns
        -------
        array
            In Hz.
        """

    def phase(self, p: Mapping[str, Any], tau: Any, xp: Any) -> Any:
        """The phase at the solar system's barycentre less `p["f0"]` × `tau`, up to a constant.

        By default it is the integral of `track`, by the trapezoid rule. A model that has a closed form overrides this
        method, and sets `has_exact_phase = True` in its class so that the override is used.

        Parameters
        ----------
        p : mapping of str to array
            `f0` in Hz, and each of `parameters` by its name, for one source.
        tau : array
            Barycentric times, in seconds from `run.middle`. The default needs them to rise in short steps.
        xp : module
            The array library to use, `numpy` or `jax.numpy`.

        Returns
        -------
        array
            In cycles.
        """
        # The barycentre has no Doppler shift. Adding 0 × tau gives even a constant track a value at every time.
        frequency = self.track(p, tau, 0 * tau, xp) + 0 * tau
        return xp.cumsum(xp.concatenate([0 * tau[:1], xp.diff(tau) * (frequency[1:] + frequency[:-1]) / 2]))

    @property
    def has_exact_phase(self) -> bool:
        """Whether `phase` is a closed form, which holds at any times.

        The tracks of `Isolated` and `Binary` have one. Any other model that has one sets this to True in its class.
        `coherent.timing.TimingModel` reads it, and integrates the model's `track` if it is False.
        """
        return self.has_standard_track

    @property
    def has_standard_track(self) -> bool:
        """Whether its parameters and its track are those of `Isolated` or `Binary`.

        Those two classes override this. The follow-up may then add a spin-down or an eccentricity that the search did
        not have.
        """
        return False

    @property
    def can_be_folded(self) -> bool:
        """Whether the engine `folded` can search it: it must have the track and the template density of `Binary`."""
        return False

    def to_columns(self, p: Templates) -> Templates:
        """Turn the bank's parameters into the columns that users see. An override extends its parent's result.

        Parameters
        ----------
        p : dict of str to numpy.ndarray
            `f0` in Hz, `alpha` in radians, `sin_delta`, and each of `parameters`, with a value per template.

        Returns
        -------
        dict of str to numpy.ndarray
            `f0` in Hz, `alpha` from 0 to 2π and `delta` in radians, and then the others.
        """
        rest = {name: value for name, value in p.items() if name not in ("f0", "alpha", "sin_delta")}
        return {"f0": p["f0"], "alpha": p["alpha"] % TWO_PI, "delta": np.arcsin(p["sin_delta"]), **rest}

    def from_columns(self, columns: Templates) -> Templates:
        """The inverse of `to_columns`.

        Parameters
        ----------
        columns : dict of str to numpy.ndarray
            `f0` in Hz, `alpha` and `delta` in radians, and the model's other columns, with a value per template.

        Returns
        -------
        dict of str to numpy.ndarray
            The bank's parameters, with `sin_delta` in place of `delta`.
        """
        p = dict(columns)
        p["sin_delta"] = np.sin(p.pop("delta"))
        return p

    @property
    def reference_time(self) -> float:
        """The GPS time at which `f0` holds."""
        return self.run.middle

    @property
    def columns(self) -> list[str]:
        """The names of a template's columns, in order."""
        # Convert one dummy template, with all its parameters one, and keep only the names.
        return list(self.to_columns({axis.name: np.ones(1) for axis in self.axes((1.0, 1.0))}))

    def with_t_coh(self, seconds: float) -> Self:
        """Return the same model with another coherence time, and so with bins of another width."""
        return replace(self, run=replace(self.run, tsft=seconds))

    def axes(self, band: Range) -> list[Parameter]:
        """Return every axis of the parameter space for a `band` of `f0`, with the sky first and `f0` last."""
        # Each axis of the sky gets the square root of the density of Eq. (A2). Eq. (A1) gives the density in f0.
        sky = self.run.t_coh * NOMINAL_SPEED
        alpha = (self.alpha[0], min(self.alpha[1], self.alpha[0] + TWO_PI))
        sin_delta = (math.sin(self.delta[0]), math.sin(self.delta[1]))
        # If the range of alpha is narrower than one template, the sky is an arc of a meridian. Templates are then
        # counted by its length in delta, since its length in sin_delta vanishes towards a pole.
        is_meridian = (alpha[1] - alpha[0]) * sky * band[1] < 1 and sin_delta[1] > sin_delta[0]
        stretch = (self.delta[1] - self.delta[0]) / (sin_delta[1] - sin_delta[0]) if is_meridian else 1.0
        return [
            Parameter("alpha", alpha, density=sky, exponents={"f0": 1}, angle=True),
            Parameter("sin_delta", sin_delta, density=sky * stretch, exponents={"f0": 1}),
            *self.parameters(),
            Parameter("f0", band, density=self.run.t_coh),
        ]

    def dependent_ranges(self, p: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
        """Return the two ends, for each of the templates `p`, of any parameter whose range depends on the others."""
        return {}

    def observed(self, p: Mapping[str, Any], n: Any, t: Any, velocity: Any, position: Any, xp: Any) -> Any:
        """Return `track` in bins, for a source in the direction `n` and a detector's `velocity` and `position`.

        The three vectors have x, y and z along their first axis. `velocity` is in units of c, and `position` in
        light-seconds from the barycentre.
        """
        # n·position is the Rømer delay in seconds, and n·velocity the Doppler shift v·n/c.
        return self.track(p, t + dot(n, position) if self.roemer_delay else t, dot(n, velocity), xp) * self.run.t_coh


def take(p: Templates, index: Any) -> Templates:
    """Return the templates that `index` selects."""
    return {name: value[index] for name, value in p.items()}
