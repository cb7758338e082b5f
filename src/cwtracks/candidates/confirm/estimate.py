"""A source with Gaussian errors: carrying it to another epoch, and joining it with another measurement."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from cwtracks.arrays import Bool
from cwtracks.candidates.follow.arrays import Names, Vector
from cwtracks.candidates.follow.errors import Steps, stepped
from cwtracks.coherent.timing import source_frame
from cwtracks.models import Model

ROUNDING = 1e-12  # A singular value below this share of the largest is rounding error.


class Epoch(NamedTuple):
    """The GPS times to which a source's parameters refer."""

    spin: float  # when f0 and f1 hold
    orbit: float  # The orbit's angle from the ascending node is omega × (t - this) - phase.

    @classmethod
    def of(cls, model: Model) -> "Epoch":
        return cls(model.reference_time, model.run.middle)


@dataclass(frozen=True)
class Estimate:
    """A source of one of the two standard models, with its errors."""

    names: Names
    epoch: Epoch
    source: Vector
    root: Steps

    @classmethod
    def exact(cls, names: Names, epoch: Epoch, source: Vector) -> "Estimate":
        """Return a source without errors."""
        return cls(names, epoch, source, np.zeros((0, len(names))))

    @property
    def sigma(self) -> dict[str, float]:
        """The standard deviation of each parameter. Those on the sky are arcs."""
        return dict(zip(self.names, np.linalg.norm(self.root, axis=0).tolist(), strict=True))

    @property
    def dimensions(self) -> int:
        """The number of independent directions in which the source is uncertain."""
        return min(len(self.root), int(self.root.any(axis=0).sum()))

    def radius(self, false_dismissal: float) -> float:
        """Return the |u| that the true source exceeds with this probability. |u|² has a χ² distribution."""
        return math.sqrt(chdtri(self.dimensions, false_dismissal))

    def at(self, epoch: Epoch) -> "Estimate":
        """Return the same estimate at another epoch. The map is linear in these parameters, and therefore exact."""
        place, matrix, dt = self.names.index, np.eye(len(self.names)), epoch.spin - self.epoch.spin
        matrix[place("f1"), place("f0")] = matrix[place("f2"), place("f1")] = dt
        matrix[place("f2"), place("f0")] = dt**2 / 2
        if "phase" in self.names:
            matrix[place("omega"), place("phase")] = self.epoch.orbit - epoch.orbit
        return Estimate(self.names, epoch, self.source @ matrix, self.root @ matrix)

    def widened(self, steps: Steps) -> "Estimate":
        """Return the estimate with further independent errors. It keeps at most one step for each parameter."""
        root = np.concatenate([self.root, steps])
        varies = root.any(axis=0)
        # A rotation of the rows leaves RᵀR as it is, and that of the QR decomposition needs the fewest rows.
        fewest = np.zeros((min(len(root), varies.sum()), len(self.names)))
        fewest[:, varies] = np.linalg.qr(root[:, varies], mode="r")
        return replace(self, root=fewest)

    def step_to(self, source: Vector) -> Vector:
        """Return the step from this source to another of the same epoch, the short way round the orbit."""
        step = source - self.source
        step[1:3] = source_frame(self.source, np)[1:] @ source_frame(source, np)[0]
        if "phase" in self.names:
            step[self.names.index("phase")] = math.remainder(step[self.names.index("phase")], 2 * math.pi)
        return step

    def joined(self, other: "Estimate", measured: Bool[np.ndarray, " parameter"] | None = None) -> "Joined":
        """Combine this with an independent estimate, which has `measured` all parameters or only some.

        With R and S the two roots, the best source is this one + u R = the other + v S, for the least χ² = |u|² + |v|².
        The combinations (u, v) that keep the two sides equal are the errors that remain.
        """
        other = other.at(self.epoch)
        both = np.concatenate([self.root, -other.root])
        scale = np.linalg.norm(both, axis=0)
        used = (scale > 0) & (True if measured is None else measured)
        left, values, right = np.linalg.svd(both[:, used] / scale[used])
        rank, own = int((values > ROUNDING * values.max(initial=0)).sum()), len(self.root)
        # `amounts` is (u, v), the shortest solution. The last columns of `left` span the null space.
        amounts = left[:, :rank] @ (right[:rank] @ (self.step_to(other.source)[used] / scale[used]) / values[:rank])
        source = stepped(self.source, (amounts[:own] @ self.root)[None])[0]
        best = replace(self, source=source, root=left[:own, rank:].T @ self.root)
        return Joined(best, float(chdtrc(rank, amounts @ amounts)) if rank else 1.0)


class Joined(NamedTuple):
    estimate: Estimate
    agreement: float  # the probability that two estimates of one star differ by as much
