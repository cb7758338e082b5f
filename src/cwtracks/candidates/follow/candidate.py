"""From one candidate to the best ascent that the data allow."""

from dataclasses import dataclass

import numpy as np

from cwtracks.candidates.follow.coherent_data import CoherentData
from cwtracks.candidates.follow.hierarchy import HierarchicalFollowUp, StageHistory
from cwtracks.candidates.follow.measure import covariance_root, stepped
from cwtracks.candidates.follow.sky import SkyMap, SkyScan
from cwtracks.models.epochs import ecliptic_image

PROMISING, PROMISING_SURVEY = 7.8, 9.0  # z on the first rung and in the survey, which 1 % of noise candidates reach
FOUND_Z = 13.0  # in the survey, after which no other start on the sky is tried at first
AS_GIVEN = 8.0  # z of the untouched template on some rung, from which a climb starts there too
# The factor in z that makes a second ascent the better one, below full coherence. Opened parameters must gain more than
# a rung, which they can by soaking up a spin's wander.
BETTER, BETTER_OPENED, BETTER_THAN_WHOLE = 1.02, 1.6, 1.25
WORTH_OPENING = (0.0, 15.1, 18.4, 21.1, 23.5)  # the gain in 2F that so many parameters give once in 10,000 by chance
TWO_F_PER_Z = 8**0.5  # at full coherence
MOST_RETRIES = 3


@dataclass
class Candidate:
    climber: HierarchicalFollowUp
    sky: SkyMap
    start: np.ndarray
    hasty: bool = False  # it goes only as far as the first rung on which it stands out and passes the vetoes

    @property
    def ground(self) -> CoherentData:
        return self.climber.ladder.ground

    def pursue(self) -> StageHistory:
        glance = self._glance(self.start)
        source, z = self._survey(glance, (), thorough=False)
        ascent = self._from_survey(source, ())
        if self.hasty and self._is_confirmed(ascent):
            return ascent
        ascent = self._or_from(glance, ascent, (), max(AS_GIVEN, ascent.highest.z))
        if ascent.stands_out and self.climber.plain_objection(ascent.best):
            return ascent
        if ascent.stands_out or z >= PROMISING_SURVEY or ascent.steps[0].z >= PROMISING:
            ascent = self._retried(ascent)
        if self.hasty or not self._is_confirmed(ascent):
            return ascent
        return self.climber.polished(self._with_fewest_opened(self._or_mirror_image(ascent)))

    def resume(self, ascent: StageHistory) -> StageHistory:
        """From an ascent in other weights of the same data. Those bias the short rungs, so they are climbed again."""
        again = self.climber.ascend(ascent.best.source, min(self.ground.surveyed, ascent.best.rung), ascent.opened)
        again = self._or_from(self._glance(ascent.best.source), again, ascent.opened, 0)
        return self.climber.polished(self._with_fewest_opened(again)) if again.stands_out else again

    def _is_confirmed(self, ascent: StageHistory) -> bool:
        return ascent.stands_out and not self.climber.veto_reason(ascent)

    def _is_finished(self, ascent: StageHistory) -> bool:
        return (self.hasty or self._is_whole(ascent)) and self._is_confirmed(ascent)

    def _is_whole(self, ascent: StageHistory) -> bool:
        return self.ground.rungs[ascent.best.rung].is_whole

    def _retried(self, ascent: StageHistory) -> StageHistory:
        """A lesser peak, a wrong place on the sky or a parameter that the search lacks can all hold a signal back.

        The sky is looked over once even for a peak that has reached full coherence.
        """
        space = self.ground.space
        for _ in range(MOST_RETRIES):
            before = ascent
            for opened in dict.fromkeys([(), space.all_opened]):
                held = np.isin(space.timing.names, list({*ascent.opened} - {*opened}))
                glance = self._glance(np.where(held, self.start, ascent.highest.source))
                ascent = self._better(ascent, self._from_survey(self._survey(glance, opened, True)[0], opened))
                if self._is_finished(ascent):
                    return ascent
            if ascent is before or (ascent.stands_out and self.climber.veto_reason(ascent)):
                break
        return ascent

    def _survey(self, glance: SkyScan, opened: tuple[str, ...], thorough: bool) -> tuple[np.ndarray, float]:
        found = []
        for start in self.sky.starts(glance, thorough):
            found.append(self.ground.survey(start, self.climber.added, opened, self.climber.rng))
            if found[-1][1] > FOUND_Z and not thorough:
                break
        return max(found, key=lambda pair: pair[1])

    def _from_survey(self, source: np.ndarray, opened: tuple[str, ...]) -> StageHistory:
        ascent = self.climber.ascend(source, self.ground.surveyed, opened, self.hasty)
        # A spin that wanders within hours does best below the survey's rung.
        below = ascent.steps[0].summit.moments.z[1 : self.ground.surveyed + 1]
        if len(below) and below.max() > max(PROMISING, ascent.highest.z):
            return self._better(ascent, self.climber.ascend(source, int(below.argmax()), opened, self.hasty))
        return ascent

    def _or_from(self, glance: SkyScan, ascent: StageHistory, opened: tuple[str, ...], least_z: float) -> StageHistory:
        """Or the ascent from a template that has `least_z` on some rung as it stands, if that is better."""
        if glance.z.max() < least_z:
            return ascent
        return self._better(ascent, self.climber.ascend(glance.source, self._rung_for(glance), opened, self.hasty))

    def _or_mirror_image(self, ascent: StageHistory) -> StageHistory:
        """Close to the ecliptic the two are peaks of nearly one height, up to full coherence."""
        space, image = self.ground.space, ascent.best.source.copy()
        if not (space.ranges["alpha"] and space.ranges["delta"]):
            return ascent
        image[1:3] = space.timing.vector(ecliptic_image(space.timing.templates(image[None])))[1:3]
        return self._or_from(self._glance(image), ascent, ascent.opened, max(AS_GIVEN, ascent.highest.z / 4))

    def _with_fewest_opened(self, ascent: StageHistory) -> StageHistory:
        """All are opened, and then closed again group by group, for as long as that costs nothing."""
        space = self.ground.space
        if ascent.opened != space.all_opened:
            ascent = self._or_from(self._glance(ascent.best.source), ascent, space.all_opened, 0)
        while ascent.opened:
            ascent = self.climber.polished(ascent)
            root = covariance_root(self.ground, self.climber.fit(ascent.best), ascent.best)
            closings = [self._closed(ascent, root, group) for group in space.openable if group[0] in ascent.opened]
            _, source, opened = min(closings, key=lambda closing: closing[0])
            fewer = self._or_from(self._glance(source), ascent, opened, 0)
            if fewer is ascent:
                break
            ascent = fewer
        return ascent

    def _closed(
        self, ascent: StageHistory, root: np.ndarray, group: tuple[str, ...]
    ) -> tuple[float, np.ndarray, tuple[str, ...]]:
        """The χ² of holding a group at its first values, the best source then, and what stays open."""
        space, source = self.ground.space, ascent.best.source
        index = [space.timing.names.index(name) for name in group]
        scale = np.linalg.norm(root[:, index], axis=0)
        draw = np.linalg.pinv((root[:, index] / scale).T) @ ((self.start - source)[index] / scale)
        closed = stepped(source, (draw @ root)[None])[0]
        closed[index] = self.start[index]
        return float(draw @ draw), space.within_bounds(closed), tuple(x for x in ascent.opened if x not in group)

    def _better(self, ascent: StageHistory, other: StageHistory) -> StageHistory:
        if ascent.stands_out != other.stands_out:
            return ascent if ascent.stands_out else other
        more, gain = len(other.opened) - len(ascent.opened), other.highest.z / max(ascent.highest.z, 1)
        if not ascent.stands_out:
            return other if gain > 1 and not other.opened else ascent
        if self._is_whole(ascent) and self._is_whole(other):
            needed = np.sign(more) * WORTH_OPENING[abs(more)]
            return other if TWO_F_PER_Z * (other.best.z - ascent.best.z) > needed else ascent
        if self._is_whole(ascent) != self._is_whole(other) and 1 / BETTER_THAN_WHOLE < gain < BETTER_THAN_WHOLE:
            return ascent if self._is_whole(ascent) else other
        return other if gain > (BETTER_OPENED ** np.sign(more) if more else BETTER) else ascent

    def _rung_for(self, glance: SkyScan) -> int:
        """On which to start from a template: well below its best, where it is safely on the peak."""
        z = glance.z
        enough = min(max(z.max() / 2, AS_GIVEN), z.max())
        return max(min(int(np.argmax(z >= enough)), len(z) - 2), 0)

    def _glance(self, source: np.ndarray) -> SkyScan:
        return self.sky.glance(self.ground, source, self.climber.added)
