"""fasttracks 0.1.0, the authors' own package, as the peer for speed."""

import jax
import jax.numpy as jnp
import numpy as np
from common import timed
from fasttracks.likelihood import normalized_power
from fasttracks.tracks import f_of_t_circular_binary

BATCHES = (1, 4, 16, 64, 256, 1024)


def fasttracks_rate(study):
    """Templates a second at the best batch size, in float32 and without a number count, and that batch size."""
    data, region = study.data, study.band.region
    power, t, v, w = (
        jnp.asarray(x, jnp.float32)
        for x in (data.power.T, data.time - region.model.run.middle, data.states.velocity, data.weights(1.0, 0.2))
    )

    def statistic(theta, power, t, v, w):
        return normalized_power(f_of_t_circular_binary(theta, t, v), w, power, data.tsft, data.first_bin)

    batched, rates = jax.jit(jax.vmap(statistic, (0, None, None, None, None))), {}
    for batch in BATCHES:
        p = region.from_unit(np.random.default_rng(batch).random((max(batch, 1024), 6)))
        theta = np.stack([p[name] for name in ("f0", "alpha", "sin_delta", "asini", "omega", "phase")], axis=1)
        parts = [jnp.asarray(part, jnp.float32) for part in np.split(theta, len(theta) // batch)]
        batched(parts[0], power, t, v, w).block_until_ready()

        def sweep(parts=parts):
            return jax.block_until_ready([batched(part, power, t, v, w) for part in parts])

        rates[batch] = len(theta) / min(timed(sweep)[1] for _ in range(3))
    best = max(rates, key=rates.get)
    return rates[best], best
