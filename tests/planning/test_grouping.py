import json

import numpy as np
import pytest
from scenes import START, config_of

from cwtracks.config.schema import parse_config
from cwtracks.engine.base import Rates
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.rates import save_rates
from cwtracks.store.layout import span_name

DATA = {"simulate": {"start": START, "duration_days": 183, "sqrt_sn": 1e-23}}
GPU = Rates(1e11, 2e12, 1e10, 2e10, "a GPU")


def campaign_of(folder, **sections):
    return Campaign.of(parse_config(config_of(folder, DATA, **sections)))


def launched(campaign, frozen):
    campaign.layout.search_folder("110.500").mkdir(parents=True)
    campaign.layout.campaign.parent.mkdir()
    campaign.layout.campaign.write_text(json.dumps(frozen))


@pytest.mark.parametrize("minutes", [0.3, 1.1, 3])
def test_search_jobs_have_equal_work_although_patches_do_not(tmp_path, minutes):
    band = campaign_of(tmp_path, search={"job_minutes": minutes}).bands["110.500"]
    engine, jobs = band.engine, band.search_jobs
    assert [box for job in jobs for box in job] == list(range(engine.boxes.count)) and len(jobs) == band.n_search_jobs
    points = np.bincount(engine.lattice.sky_points(np.arange(engine.lattice.patches))[1])
    work = np.repeat(points + 1.3, engine.tile_size)  # climbing in a patch costs as much as 1.3 sky points
    shares = np.array([work[job].sum() for job in jobs]) / work.sum() * len(jobs)
    assert points.max() >= 2 * points.min() and np.abs(shares - 1).max() < 0.07


def test_a_band_that_has_begun_keeps_its_jobs_on_another_device(tmp_path, monkeypatch):
    monkeypatch.setenv("CWTRACKS_RATES", str(tmp_path / "rates.json"))
    campaign = campaign_of(tmp_path)
    before = campaign.bands["110.500"]
    save_rates(GPU)
    fresh = campaign_of(tmp_path).bands["110.500"]
    assert len(fresh.search_jobs) == len(fresh.inject_jobs) == 1 < min(len(before.search_jobs), len(before.inject_jobs))
    launched(campaign, campaign.frozen)
    for later in (campaign_of(tmp_path), Campaign.thaw(json.loads(json.dumps(campaign_of(tmp_path).frozen)))):
        band = later.bands["110.500"]
        assert (band.search_jobs, band.inject_jobs) == (before.search_jobs, before.inject_jobs)


@pytest.mark.parametrize("has_plan", [True, False])
def test_the_jobs_of_the_first_release_are_kept(tmp_path, has_plan):
    """It stored the boxes of a job, and cut the injections into eight."""
    campaign = campaign_of(tmp_path)
    if has_plan:
        launched(campaign, campaign.frozen | {"groupings": {"110.500": [campaign.bands["110.500"].identity, 3200]}})
    else:
        (folder := campaign.layout.band("110.500") / "inject").mkdir(parents=True)
        for span in (range(6), *(range(k, k + 375) for k in range(0, 3000, 375))):  # the first is from a trial
            (folder / f"{span_name(span)}.h5").touch()
    band = campaign_of(tmp_path).bands["110.500"]
    assert band.inject_jobs == [range(k, k + 375) for k in range(0, 3000, 375)]
    if has_plan:
        assert list(map(len, band.search_jobs)) == [3200, 3200, 3200, 640]
