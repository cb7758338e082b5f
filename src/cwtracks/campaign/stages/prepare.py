"""Read a band's part of the data, and normalise it."""

import logging
from collections.abc import Sequence
from pathlib import Path

from cwtracks.campaign import prepared, sources
from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import normalise

log = logging.getLogger(__name__)


def load(campaign: Campaign, bins: tuple[int, int], strain_sfts: Sequence[Path]) -> SFTs:
    config, cache = campaign.config, campaign.layout.cache if campaign.layout.cache.is_dir() else None
    return sources.load_sfts(config.data, *bins, config.seed, strain_sfts, cache, campaign.survey)


def prepare(
    campaign: Campaign, band: Band, strain_sfts: Sequence[Path], sfts_path: Path, spectrogram_path: Path
) -> None:
    sfts = load(campaign, band.bins, strain_sfts)
    data = normalise(sfts)
    log.info("%d SFTs of %d bins; sqrt(Sn) = %.3g per root Hz", *sfts.data.shape, data.sqrt_sn)
    prepared.write_sfts(sfts_path, sfts, band.settings, band.data_digest)
    prepared.write_spectrogram(spectrogram_path, data, band.settings, band.data_digest)
