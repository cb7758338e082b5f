"""The memory that gather, selection and the report need for a band of a million boxes. Takes about 2 minutes.

The boxes are random templates with a Gumbel-distributed z, since the memory does not depend on how they were found.
"""

import resource
import shutil

import numpy as np
from common import WORK, header, make_config, o3a_segments, row, timed

from cwtracks.campaign import store
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.config import parse_config
from cwtracks.campaign.layout import span_name
from cwtracks.campaign.results import Results
from cwtracks.campaign.stages import gather, mismatch, prepare, select
from cwtracks.report.page import write_report

shutil.rmtree(WORK / "million", ignore_errors=True)
search = {"engine": "sliding", "min_boxes": 1e6, "boxes_per_job": 5000}
small = {"selection": {"mismatch_trials": 10}, "injections": {"per_depth": 0}}
campaign = Campaign.of(parse_config(make_config("million", {"segments": o3a_segments()}, search=search, **small)))
(band,), layout, rng = campaign.bands.values(), campaign.layout, np.random.default_rng(0)
kinds = ("sfts", "spectrogram", "boxes", "mismatch", "selection")
sfts, spectrogram, boxes, trials, selection = (layout.band_file(band.name, kind) for kind in kinds)
prepare.prepare(campaign, band, [], sfts, spectrogram)
mismatch.mismatch(band, spectrogram, trials)
parts, grid = [layout.part(band.name, "search", span_name(span)) for span in band.search_jobs], band.engine.boxes
for span, part in zip(band.search_jobs, parts, strict=True):
    box = np.array(span)
    p = band.region.from_unit((grid.index(box) + rng.random((len(box), 6))) / grid.shape)
    z = rng.gumbel(4.5, 0.2, len(box)) + (rng.random(len(box)) < 0.02) * rng.exponential(5, len(box))
    with store.create(part, "search", band.settings, band.digests["search"]) as file:
        scores = {"power": 2 + 0.013 * z, "number_count": 0.2 + 0.002 * z, "z": z}
        store.write_table(file, "boxes", {"box": box, **campaign.model.to_columns(p), **scores})
        file.attrs["seconds"] = 0.0

header(f"{grid.count:,} boxes", "seconds", "peak GB of the process so far")
for name, stage in {
    "gather": lambda: gather.gather(band, parts, boxes),
    "select": lambda: select.select(campaign, band, spectrogram, boxes, trials, selection),
    "report": lambda: write_report(Results.collect(campaign), layout.report),
}.items():
    row(name, f"{timed(stage)[1]:.0f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}")
