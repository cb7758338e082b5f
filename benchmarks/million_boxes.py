"""The memory that gather, selection and the report need for a band of a million boxes. Takes about 2 minutes.

The boxes are random templates with a Gumbel-distributed z, since the memory does not depend on how they were found.
"""

import resource
import shutil

from common import WORK, header, invent_boxes, make_config, o3a_segments, row, timed

from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

shutil.rmtree(WORK / "million", ignore_errors=True)
search = {"engine": "sliding", "min_boxes": 1e6, "boxes_per_job": 5000}
small = {"selection": {"mismatch_trials": 10}, "injections": {"per_depth": 0}}
campaign = Campaign.of(parse_config(make_config("million", {"segments": o3a_segments()}, search=search, **small)))
(band,) = campaign.bands.values()
for name in ("prepare", "mismatch"):
    pipeline.named(name).of(campaign, band).execute()
invent_boxes(campaign, band)

header(f"{band.engine.boxes.count:,} boxes", "seconds", "peak GB of the process so far")
for name in ("gather", "select", "tables", "report"):
    _, seconds = timed(pipeline.named(name).of(campaign, band).execute)
    row(name, f"{seconds:.0f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}")
