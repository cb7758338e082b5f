"""The mismatch of the banks, and what one set of weights per box costs. Takes about 7 minutes on one core."""

import numpy as np
from common import PAPER_MODEL, Study, header, make_config, row, sparse_segments

from cwtracks.commands.plan import make_plan
from cwtracks.engine.slide import slide
from cwtracks.sensitivity.mismatch import noise_free_mismatch
from cwtracks.statistic.signal import Signal, amplitudes_of, batches_of, templates_of

SIGNALS = 400


POINT, PATCH = {"alpha": 2.2, "delta": -0.4}, {"alpha": [2.05, 2.4], "delta": [-0.5, -0.3]}
REGIONS = {
    "the paper's": PAPER_MODEL,
    "a patch of sky": PAPER_MODEL | PATCH,
    "one point of sky": PAPER_MODEL | POINT,
    "eccentric": PAPER_MODEL | {"ecc": [0, 0.1]},
    "eccentric, one point of sky": PAPER_MODEL | POINT | {"ecc": [0, 0.1]},
    "isolated, with a spin-down": {"name": "isolated", "f1": [-2e-9, 0]},
}


def study_of(model=PAPER_MODEL, **search):
    return Study(make_config("bank", {"segments": sparse_segments()}, model, search=search))


def mean_mismatch(study, count):
    values = []
    statistic = study.statistic
    for serials in batches_of(range(count), study.statistic.signals_at_once):
        signals = Signal.draw_many(study.band.region, [], serials)
        p, h0_squared = templates_of(signals), study.data.sqrt_sn**2 / statistic.mean_z_at_unit_depth(signals)
        search = study.engine.around(p, statistic)
        values.extend(noise_free_mismatch(statistic, search, p, statistic.waveforms(signals), h0_squared)[0])
    return f"{np.mean(values):.3f} ± {np.std(values) / np.sqrt(count):.3f}"


def regions():
    header("region", "planned at 3.44", "measured", "`auto` takes", "measured")
    for name, model in REGIONS.items():
        plain, auto = (study_of(model, engine="sliding", oversampling=value) for value in (3.44, "auto"))
        planned = make_plan(plain.campaign)["mismatch"]
        cells = mean_mismatch(plain, SIGNALS // 4), auto.engine.boxes.settings.oversampling
        row(name, f"{planned:.3f}", *cells, mean_mismatch(auto, SIGNALS // 4) if cells[1] > 3.44 else "the same")


def mismatches():
    header("oversampling", "plain random bank", "sliding bank", "folded")
    for oversampling in (1, 3.44, 10):
        cells = []
        for engine in ("direct", "sliding", "folded"):
            study = study_of(engine=engine, oversampling=oversampling)
            cells.append(mean_mismatch(study, SIGNALS // (8 if engine == "folded" else 1)))
        row(oversampling, *cells)


def weights():
    """A signal's z with the weights of its box's centre, against that with its own; and the same in noise."""
    study, losses, noise = study_of(engine="sliding"), [], []
    data, boxes = study.data, study.engine.boxes
    for serial in range(SIGNALS):
        signal = Signal.draw(study.band.region, serial)
        centre = boxes.centre(boxes.containing(signal.p)[0])
        patterns = data.states.patterns(signal.p["alpha"][0], signal.p["sin_delta"][0])
        rho_squared = data.noise_weights * np.abs(amplitudes_of([signal])[0] @ patterns) ** 2
        shared, own = (data.weights(p["alpha"][0], p["sin_delta"][0]) for p in (centre, signal.p))
        losses.append(1 - (shared @ rho_squared / np.linalg.norm(shared)) / (own @ rho_squared / np.linalg.norm(own)))
        fast = slide(study.statistic.table(centre), signal.p)[0, 0]
        noise.append(fast - study.statistic.score(signal.p).z[0])
    header("one set of weights per box", "value")
    row("mean loss of a signal's z", f"{np.mean(losses):.2%}")
    row("95th percentile of that loss", f"{np.quantile(losses, 0.95):.2%}")
    row("rms change of z in noise", f"{np.std(noise):.2f}")


if __name__ == "__main__":
    weights()
    mismatches()
    regions()
