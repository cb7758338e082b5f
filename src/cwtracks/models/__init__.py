"""Signal models: the frequency track of a source, and the density of templates that its parameters need.

Equations are cited by their numbers in the paper. The modules share these terms:

- A *track* is a source's frequency at the detector against time, the paper's f(t; λ). A *bin* is 1 / `run.t_coh` Hz.
- `p` holds templates, as one array for each parameter by name. It has the *bank's parameters*, such as `sin_delta` and
  `omega`, in which the template density separates. *Columns* are the parameters that users see instead, such as `delta`
  and `period`.
- `t` is the time at the detector, and `tau` that at the solar system's barycentre. Both are in seconds from the middle
  of the data.
- `xp` is the array library, `numpy` or `jax.numpy`, so that one formula serves both the host and the kernels.
- The *bank* is the set of templates that is searched. An *engine* is a way to work out their statistic. The engine
  `folded` is a fast one that serves only `Binary`.
- The *follow-up* examines the loudest templates with longer coherence times, and so needs a source's phase.
- A model has a *standard track* if its track, its phase and its parameters are those of `Isolated` or `Binary`.
- `search.coherence` is the config's key for a coherence time other than the length of an SFT.
"""

from cwtracks.models.base import Model, Parameter, Range, Run, Templates
from cwtracks.models.binary import Binary
from cwtracks.models.isolated import Isolated

MODELS: dict[str, type[Model]] = {"binary": Binary, "isolated": Isolated}

__all__ = ["MODELS", "Binary", "Isolated", "Model", "Parameter", "Range", "Run", "Templates"]
