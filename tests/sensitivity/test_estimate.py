from itertools import product

import numpy as np
import pytest
from scipy.special import expit, logit

from cwtracks.sensitivity.budget import economical, n_cand_grid, share_budget
from cwtracks.sensitivity.estimate import Choice, Estimate
from cwtracks.sensitivity.injections import fit_sigmoid
from cwtracks.sensitivity.mismatch import LEVELS, Mismatch
from cwtracks.sensitivity.population import Population
from cwtracks.sensitivity.selection import Ranking
from cwtracks.statistic.tail import GaussianNoise

BOXES, KEPT, VARIANCE_PER_Z = 4000, 0.9, 0.05


def estimate_of(z):
    """For an engine that always reports the true parameters' noise and nine tenths of the signal."""
    rng = np.random.default_rng(0)
    mean_z = np.array([[2000], [2600]]) * (1 + 7 * np.linspace(0, 1, 400) ** 2)
    share = rng.uniform(0.3, 1.7, BOXES)
    population = Population(mean_z, VARIANCE_PER_Z, np.arange(BOXES) // 2000, share / share.sum())
    noise = rng.normal(size=(50, 1))
    mismatch = Mismatch(np.full(50, 1 - KEPT), np.ones(50), LEVELS + noise, KEPT * LEVELS + noise)
    return Estimate(population, mismatch, z, GaussianNoise(1e4), 1e10)


def disturbed_z(share=0.01):
    rng = np.random.default_rng(1)
    z = rng.gumbel(5.3, 0.18, BOXES) + (rng.random(BOXES) < share) * rng.exponential(8, BOXES)
    return np.where(rng.random(BOXES) < 0.05, np.nan, z)


def test_thresholds_follow_the_selection_rule():
    ranking = Ranking.of(np.array([5.0, 9.0, np.nan, 7.0, 6.0, 4.0]))
    assert list(ranking.thresholds(1, 2)) == [6, np.inf, 6, 7, 6, 6]
    assert list(ranking.thresholds(0, 100)) == [5, 9, -np.inf, 7, 6, 4]


@pytest.mark.parametrize(
    ("n_reject", "n_cand", "level"), [(0, 1, 0.95), (40, 10, 0.95), (5, 1000, 0.9), (0, 100, 0.5), (0, 4000, 0.95)]
)
def test_the_depth_is_that_of_the_papers_monte_carlo(n_reject, n_cand, level):
    estimate, rng, n = estimate_of(disturbed_z()), np.random.default_rng(2), 400_000
    population = estimate.population
    box = rng.choice(BOXES, n, p=population.share)
    mean = (
        population.mean_z_at_unit_depth[population.zone[box], rng.integers(400, size=n)]
        / estimate.depth(n_reject, n_cand, level) ** 2
    )
    z = rng.normal(KEPT * mean, np.sqrt(1 + VARIANCE_PER_Z * mean))
    assert np.mean(z > estimate.ranking.thresholds(n_reject, n_cand)[box]) == pytest.approx(level, abs=0.002)


def test_the_optimiser_finds_the_best_rejection_without_jitter():
    estimate = estimate_of(disturbed_z())
    best, depths = estimate.optimise(10), estimate.depth_by_rejection(10)
    assert best.depth == max(estimate.depth(n, 10) for n in range(150)) > 1.2 * best.depth_without_rejection
    assert np.abs(np.diff(depths[60:120]) / best.depth).max() < 0.002
    by_count = [estimate.optimise(n).depth for n in n_cand_grid(1000)]
    assert (np.diff(by_count) >= -1e-6).all() and by_count[-1] < 1.1 * by_count[0]


def test_a_band_too_disturbed_has_no_depth():
    choice = estimate_of(np.where(np.arange(BOXES) < 800, 1e5, 5.0)).optimise(10)
    assert np.isnan(choice.depth) and choice.n_reject == 0 and economical([choice]) is None


def test_a_band_without_candidates_detects_whatever_passes():
    assert estimate_of(np.full(BOXES, np.nan)).optimise(10).depth > estimate_of(disturbed_z(0)).optimise(10).depth


def test_the_economical_choice_is_the_smallest_within_a_hundredth():
    choices = [Choice(n, 0, depth, depth) for n, depth in ((1, 19.0), (5, 19.85), (10, 19.9), (100, 20.0))]
    assert economical(choices).n_cand == 5


@pytest.mark.parametrize("budget", [3, 10, 25, 200])
def test_the_budget_is_shared_as_an_exhaustive_search_would(budget):
    curves = [(20, 0.3), (15, 2.0), (18, 0.0)]
    bands = [[Choice(n, 0, base + gain * np.log(n), base) for n in range(1, 20)] for base, gain in curves]
    shares = share_budget(bands, budget)
    feasible = (each for each in product(*bands) if sum(choice.n_cand for choice in each) <= budget)
    assert sum(choice.n_cand for choice in shares) <= budget
    assert sum(c.depth for c in shares) == pytest.approx(max(sum(c.depth for c in each) for each in feasible))


def test_the_sigmoid_fit_is_unbiased_and_its_error_is_its_scatter():
    rng, depth = np.random.default_rng(3), np.repeat(np.geomspace(18, 23, 6), 500)
    chance = expit(logit(0.95) - 10 * np.log(depth / 20))
    fits = [fit_sigmoid(depth, rng.random(len(depth)) < chance) for _ in range(300)]
    found = np.array([fit.depth for fit in fits])
    assert found.mean() == pytest.approx(20, abs=0.04)
    assert np.mean([fit.error for fit in fits]) == pytest.approx(found.std(), rel=0.15)
    assert np.isnan(fit_sigmoid(depth, depth > 0).depth) and np.isnan(fit_sigmoid(depth, depth < 20).depth)
