"""A list of sources: its keys, its seeds, and its way through files and commands."""

import json
import pickle
from dataclasses import replace

import h5py
import numpy as np
import pytest

from qspin_cli import Case, InputError, load, solve
from qspin_cli.case.files import to_yaml
from qspin_cli.jobs.ensemble import EnsembleJob

from support.noisy import ou, rabi_case, static
from support.results import contents, distance

WHITE = {"gamma": 0.1, "realizations": 70, "seed": 3}
FILE = """
parameters: {s: 0.05}
g: 0.2
omega: 1
time: {stop: 6, points: 5}
noise:
  - {spectrum: ou, sigma: 0.05, tau: 3, realizations: 1100}
  - {acts_on: amplitude, spectrum: quasi-static, sigma: s}
  - {acts_on: phase, spectrum: 1/f, sigma: 2*s, low: 0.5, high: 1}
"""


def test_the_first_source_keeps_its_coefficients_and_the_others_are_independent():
    alone = solve(rabi_case(1, 5, noise=WHITE))
    listed = solve(rabi_case(1, 5, noise=[WHITE]))
    assert np.array_equal(listed.U, alone.U) and not listed.noise
    silent = [{"gamma": 0, "modes": 40}, ou("phase", 0, 1, modes=40)]
    more = solve(rabi_case(1, 5, noise=[WHITE, *silent]))
    assert np.array_equal(more.Z, alone.Z)
    assert distance(more.U, alone.U) < more.error_estimate + alone.error_estimate
    draws = [Z[:, :16].ravel() for Z in (more.Z, more.noise["1"].Z, more.noise["2"].Z)]
    assert distance(np.cov(draws), np.eye(3)) < 0.15


def test_a_later_source_has_its_own_stream_of_the_seed():
    sources = [WHITE | {"first": 60}, {"gamma": 0.1, "modes": 20}]
    Z = solve(rabi_case(1, 5, noise=sources)).noise["1"].Z
    stream = np.random.default_rng(np.random.SeedSequence(3, spawn_key=(1, 1)))
    assert np.array_equal(Z[4:68].T, stream.standard_normal((20, 64)))


def test_the_stored_coefficients_give_the_same_result():
    sources = [ou("phase", 0.1, 3), static("amplitude", 0.1)]
    drawn = solve(rabi_case(1, 5, noise=[sources[0] | {"realizations": 3}, sources[1]]))
    given = [sources[0] | {"Z": drawn.Z}, sources[1] | {"Z": drawn.noise["1"].Z}]
    assert distance(solve(rabi_case(1, 5, noise=given)).U, drawn.U) < 1e-12


def test_white_sources_on_the_level_have_a_limit_together_and_other_mixtures_none():
    both = solve(rabi_case(1, 5, noise=[WHITE | {"gamma": 0.3}, {"gamma": 0.4}]))
    dephased = solve(rabi_case(1, 5, relaxation={"dephasing": 0.5**2 / 2}))
    assert distance(both.white_noise.P, dephased.P) < 1e-12
    assert both.white_noise.standard_errors < 4
    for other in (static("level", 0.1), {"acts_on": "amplitude", "gamma": 0.1}):
        assert solve(rabi_case(1, 5, noise=[WHITE, other])).white_noise is None


def test_a_case_in_python(folder):
    (folder / "a.yaml").write_text(FILE)
    case = load("a.yaml")["a"]
    assert (case.noise[2].sigma, case.noise.realizations, case.noise.seed) == (0.1, 1100, None)
    assert pickle.loads(pickle.dumps(case)) == replace(case) == case
    assert replace(case, parameters={"s": 0.2}).noise[2].sigma == 0.4
    (folder / "a.yaml").write_text(to_yaml(case))
    assert load("a.yaml")["a"] == case and "2*s" in to_yaml(case)
    single = rabi_case(1, 5, noise={"gamma": 0.1})
    assert "acts_on" not in to_yaml(single)
    assert replace(case, noise=[case.noise[1], single.noise]).noise[1].gamma == 0.1
    assert replace(case, noise=[]).noise is None


def test_shards_a_replay_and_one_realization_agree_with_the_run(qspin, folder):
    (folder / "a.yaml").write_text(FILE)
    options = ["--set", "noise.seed=4", "--set", "noise.1.sigma=0.1", "--compare", "none"]
    facts = json.loads(qspin("solve", "a.yaml", "-o", "whole.h5", "--json", *options).stdout)
    assert (
        facts["cases"]["a"]["modes_by_source"][1:] == [1, 12] and facts["cases"]["a"]["seed"] == 4
    )
    for shard in ("0/2", "1/2"):
        qspin("solve", "a.yaml", "--shard", shard, "-o", f"part{shard[0]}.h5", *options[:4])
    qspin("merge", *folder.glob("part*.h5"), "-o", "merged.h5", "--compare", "none")
    qspin("solve", "whole.h5", "-o", "again.h5", "--compare", "none")
    assert contents("merged.h5") == contents("whole.h5") == contents("again.h5")
    assert "+ 1 + 12 modes, seed 4" in qspin("show", "whole.h5").stdout

    qspin("solve", "whole.h5", "--realization", 1050, "-o", "one.h5")
    with h5py.File("whole.h5") as whole, h5py.File("one.h5") as one:
        assert distance(one["a/P"][0], whole["a/P"][1050]) < 1e-12
        assert np.array_equal(one["a/noise/2/Z"][0], whole["a/noise/2/Z"][1050])


def test_a_stopped_run_resumes_with_the_seed_that_it_drew(qspin, folder, monkeypatch):
    (folder / "a.yaml").write_text(FILE)
    options, compute, done = ["--compare", "none", "--workers", 1], EnsembleJob.compute, []

    def failing_once(job, chunk, progress):
        done.append(chunk)
        if done == [0, 1]:
            raise MemoryError
        return compute(job, chunk, progress)

    monkeypatch.setattr(EnsembleJob, "compute", failing_once)
    qspin("solve", "a.yaml", "-o", "r.h5", "--checkpoint-every", 0, *options, status=1)
    qspin("solve", "a.yaml", "-o", "r.h5", "--resume", *options)
    assert done == [0, 1, 1]
    qspin("solve", "r.h5", "-o", "again.h5", *options)
    assert contents("r.h5") == contents("again.h5")


def test_one_realization_of_given_coefficients(qspin, folder):
    sources = [static("amplitude", 0.1, Z=[[1], [2]]), static("amplitude", 0.1, Z=[[3], [-4]])]
    (folder / "a.yaml").write_text(to_yaml(rabi_case(1, 5, noise=sources)))
    facts = json.loads(qspin("solve", "a.yaml", "--realization", 1, "--json").stdout)
    assert facts["cases"]["case"]["final_P"] == pytest.approx(
        np.sin(2.5 * 1.2 * 0.6) ** 2, abs=1e-13
    )


def test_a_case_changes_the_ensemble_of_a_default_list(folder):
    (folder / "a.yaml").write_text(
        "defaults: {g: 1, time: [1], noise: [{gamma: 0.1}, {gamma: 0.2}]}\n"
        "cases: {more: {noise: {realizations: 5}}, other: {noise: {gamma: 0.3}}}"
    )
    more, other = (case.noise for case in load("a.yaml").values())
    assert (more.count, more[1].gamma, other.gamma) == (5, 0.2, 0.3)


@pytest.mark.parametrize(
    ("option", "text"),
    [
        ("noise.sigma=1", "as in noise.0.sigma"),
        ("noise.3.sigma=1", "has 3 entries"),
        ("noise.1.seed=1", "noise.1.seed: unknown key; this concerns all sources"),
        ("noise.1.acts_on=coupling", "'amplitude' or its 'phase'"),
        ("scan.noise.sigma=[1, 2]", "is not a number in this case; did you mean 'noise."),
        ("scan.noise.2.low=[0.5, 2]", "low = 2 in the scan, must be above the low cut-off"),
        ("noise.2.modes=5", "noise.2.modes: this spectrum has 12 modes"),
    ],
)
def test_a_bad_option_names_its_key(qspin, folder, option, text):
    (folder / "a.yaml").write_text(FILE)
    assert text in " ".join(qspin("solve", "a.yaml", "--set", option, status=2).output.split())


_ON_AMPLITUDE = {"acts_on": "amplitude", "gamma": 0.1}


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"noise": {"acts_on": "phase", "gamma": 0.1}}, "noise.spectrum: white noise on the phase"),
        ({"noise": [WHITE, {"acts_on": "phase", "sigma": 1}]}, "noise.1.spectrum: white noise on"),
        ({"noise": [_ON_AMPLITUDE] * 2}, "noise.1: is a second white noise on the amplitude"),
        ({"noise": [WHITE, static("level", 1, Z=[1])]}, "noise.0.Z: is missing"),
        ({"noise": [static("level", 1, Z=[[1]] * n) for n in (1, 2)]}, "noise.1.Z: has 2 rows"),
        ({"noise": [WHITE, 3]}, "noise.1: expected keys and values"),
        ({"noise": [{"gamma": 1}] * 33}, "the limit is 32"),
        (
            {"noise": [WHITE, _ON_AMPLITUDE], "sequence": [{"angle": 1, "duration": 0}]},
            "noise.1: white noise on the amplitude of an ideal pulse",
        ),
        ({"noise": _ON_AMPLITUDE, "series": {"order": 1, "sidebands": 1}}, "series: needs one of"),
        ({"noise": [WHITE, {"gamma": 0.1}], "approximations": ["all"]}, "approximations: needs"),
    ],
)
def test_what_is_refused(keys, text):
    with pytest.raises(InputError, match=text) as error:
        solve(Case(g=0.1, time=[5], **keys))
    assert len(error.value.problems) == 1


def test_a_sigma_in_per_cent_is_warned_of():
    (warning,) = solve(rabi_case(1, 1, noise=[WHITE, static("amplitude", 5)])).warnings
    assert warning.startswith("noise.1: ") and "for 5 % write 0.05" in warning
