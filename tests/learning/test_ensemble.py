"""The parts of the default loop, on made-up members, runs and errors."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from bupdate.core.numerics import rms
from bupdate.core.points import Points
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.ensemble_loop.audit import effect_of
from bupdate.learning.ensemble_loop.calibration import Calibration, Check
from bupdate.learning.ensemble_loop.learning_rate import has_stalled, is_slow, lasting_error
from bupdate.learning.ensemble_loop.selecting import by_coverage
from bupdate.learning.goals.members import compare
from bupdate.learning.known_modes import lost_run
from bupdate.runs.source import Table
from bupdate.sampling.asking import answer
from bupdate.sampling.bennett import bennett
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.tempering import temper
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.fitting import Training
from bupdate.surrogate.kriging import Conditional, Kriging
from bupdate.surrogate.paths import ErrorPaths

READINGS, NOISE = np.array([1.0, 1.05, 0.9, 1.2]), 0.2
"""Four members read a standard normal parameter as these."""
MEANS, SD = READINGS / (1 + NOISE**2), NOISE / np.hypot(1, NOISE)
LOG_EVIDENCES = stats.norm.logpdf(READINGS, 0, np.hypot(1, NOISE))


def test_each_population_reaches_its_own_posterior():
    def by_row(u):
        return Points.of(u, stats.norm.logpdf(np.resize(READINGS, len(u)), u[:, 0], NOISE))

    rng = np.random.default_rng(0)
    chain = answer(temper(1, 4 * 1000, MarkovKernel(populations=4), rng), by_row)
    u = chain.points.u.reshape(-1, 4)
    # A thousand particles leave about 0.04 sds in a mean, and 0.06 in a log evidence.
    np.testing.assert_allclose(u.mean(axis=0), MEANS, atol=0.2 * SD)
    np.testing.assert_allclose(chain.log_evidences, LOG_EVIDENCES, atol=0.25)


def test_pooled_samples_give_every_members_answer_despite_a_poor_first_guess():
    u = np.random.default_rng(0).normal(MEANS, SD, (2000, 4)).reshape(-1, 1)
    guess = LOG_EVIDENCES + np.array([0, 3, -2, 1])
    logs, weights = bennett(stats.norm.logpdf(READINGS[:, None], u.T, NOISE), guess)
    np.testing.assert_allclose(logs, LOG_EVIDENCES, atol=0.03)
    error, stakes = compare(logs, weights, u)
    assert error.mean == pytest.approx(
        np.sqrt(np.mean((MEANS[1:] - MEANS[0]) ** 2)) / u.std(), rel=0.05
    )
    assert error.log_evidence == pytest.approx(rms(LOG_EVIDENCES[1:] - LOG_EVIDENCES[0]), abs=0.02)
    assert stakes[u.argmax()] > 3 * np.median(stakes)


def test_errors_that_vary_from_sample_to_sample_are_no_disagreement():
    rng = np.random.default_rng(0)
    weights = np.exp(0.3 * rng.standard_normal((25, 4000)) * (np.arange(25) > 0)[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    assert compare(np.zeros(25), weights, rng.standard_normal((4000, 1)))[0].combined < 0.02


@pytest.mark.parametrize("kernel", ["gaussian", "matern", "rough matern"])
def test_sample_paths_have_the_gaussian_process_s_variance(kernel):
    rng = np.random.default_rng(0)
    x, fresh = rng.standard_normal((20, 2)), torch.tensor(rng.standard_normal((1, 30, 2)))
    data = Training(x, np.sin(x[:, :1]), kernel, "linear", np.zeros(20))
    at = Conditional(kriging := Kriging(data, np.r_[0.5, 0.5, -20, -20]), fresh)
    draws = [ErrorPaths(kriging, np.ones(20, bool), (20, 1), rng)(at) for _ in range(60)]
    ratios = (torch.cat(draws)[..., 0].var(dim=0) / at.variance[0]).sqrt()
    np.testing.assert_allclose(ratios, 1, atol=0.2)  # 60 sets of features leave about 0.05


def test_drawn_boundaries_respect_the_runs_and_differ_between_them():
    x = np.array([[-2.0], [-1.5], [-1], [1], [1.5], [2]])
    works = Feasibility.fit(x, x[:, 0] < 0).members(np.ones(400), np.random.default_rng(0))
    shares = works(np.array([[[-2.0], [0], [2]]])).mean(axis=0)
    np.testing.assert_allclose(shares, [1, 0.5, 0], atol=0.1)


def valley(u):
    return np.full(len(u), -50.0)


def test_a_good_run_that_no_particle_is_near_is_a_lost_mode_until_it_has_neighbours():
    rng = np.random.default_rng(0)
    particles = Points.of(1 + 0.01 * rng.standard_normal((500, 2)), np.zeros(500))
    alone = Points.of(-np.ones((1, 2)), np.zeros(1))
    beside = Points.of(-1 + 0.02 * rng.standard_normal((5, 2)), np.full(5, -20.0))
    assert not lost_run(particles, particles[:9], valley)
    assert lost_run(particles, particles[:9] + alone, valley).run.u.tolist() == [[-1, -1]]
    assert not lost_run(particles, particles[:9] + alone + beside, valley)


def test_a_poorer_run_is_a_lost_mode_only_beyond_a_valley():
    particles = Points.of(0.01 * np.random.default_rng(0).standard_normal((500, 2)), np.zeros(500))
    poorer = Points.of(np.ones((1, 2)), np.full(1, -4.0))
    assert lost_run(particles, poorer, valley).run.u.tolist() == [[1, 1]]
    assert not lost_run(particles, poorer, lambda u: -2 * (u**2).sum(axis=1))


def checks(*misses, aimed=True):
    return [Check(miss, 1.0, aimed, aimed) for miss in misses]


def test_one_large_miss_where_the_answer_lies_widens_the_spread():
    start = Calibration()
    assert start.after({"a": checks(1, 1, 1, 8)}).inflation("a") > 4
    assert start.after({"a": checks(1, 1, 1) + checks(8, aimed=False)}).inflation("a") == 1
    assert not start.after({"a": checks(1, 1) + checks(1, 1, aimed=False)}).suffices("a")


def test_the_surrogate_that_missed_least_is_chosen_and_an_untried_one_is_not():
    tried = Calibration().after({"a": checks(0, 0, 9, 9), "b": checks(0.2, 0.2, 1, 1)})
    assert tried.best(["a", "b", "c"]) == "b"
    assert Calibration().best(["a", "b"]) == "a"


@pytest.mark.parametrize(
    ("power", "slow", "stalled"), [(3, False, False), (0.8, True, False), (0.2, True, True)]
)
def test_the_rate_at_which_the_error_falls_decides_and_no_count_of_runs(power, slow, stalled):
    for size in 200, 2000:
        purposes = [Purpose(Reason.DISAGREEMENT, "a", n**-power) for n in range(1, size)]
        table = Table(None, None, 0, (), purposes)
        assert (is_slow(table), has_stalled(table)) == (slow, stalled)


def after_errors(*errors):
    """A table of four runs for each round, which were chosen at these errors."""
    purposes = [Purpose(Reason.DISAGREEMENT, "a", error) for error in np.repeat(errors, 4)]
    return Table(
        Points.of(np.zeros((len(purposes), 1)), np.zeros(len(purposes))), None, 0, (), purposes
    )


def test_a_dip_in_an_error_that_creeps_does_not_meet_the_tolerance_but_a_drop_does():
    creeping, dropping = after_errors(*[0.15] * 12), after_errors(9, 3, 0.5)
    assert lasting_error(creeping, 0.06) > 0.1 > lasting_error(dropping, 0.06) >= 0.06
    assert lasting_error(creeping, 0.01) < 0.1
    assert lasting_error(creeping, 2.0) >= 2.0


def test_a_few_remote_draws_matter_to_a_standard_deviation_and_a_few_ordinary_ones_do_not():
    values, disputed = np.random.default_rng(0).standard_normal((4000, 2)), np.arange(4000) < 12
    assert effect_of(disputed, values).combined < 0.02
    values[disputed, 1] = 13
    assert effect_of(disputed, values).sd == pytest.approx(
        1 - 1 / np.sqrt(1 + 0.003 * 169), abs=0.01
    )


def test_covering_runs_go_to_the_side_of_the_posterior_that_has_none():
    rng = np.random.default_rng(0)
    samples, scales = rng.standard_normal((800, 3)), np.array([0.3, 0.01, 0.001])
    runs = 1.5 * rng.standard_normal((200, 3))
    runs = scales * runs[runs[:, 1] - runs[:, 2] < 0.5]
    task = SimpleNamespace(
        runs=SimpleNamespace(table=SimpleNamespace(points=Points.of(runs, np.zeros(len(runs))))),
        problem=SimpleNamespace(dim=3, ruled_out=lambda u: np.zeros(len(u), bool)),
        rng=rng,
    )
    emulation = SimpleNamespace(
        problem=task.problem, coordinates=lambda u: u, margin=lambda u: np.ones(len(u))
    )
    (chosen,) = by_coverage(task, emulation, scales * samples, runs[:0], 1) / scales
    assert chosen[1] - chosen[2] > 2.5
