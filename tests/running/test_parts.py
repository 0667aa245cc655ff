"""What the chunks hold, and the progress that is reported as they come in."""

import pytest

from qspin_cli import Case
from qspin_cli.engine.sweep import unreported
from qspin_cli.evolution import walk
from qspin_cli.jobs import parts
from qspin_cli.jobs.prepare import prepare
from qspin_cli.running.runner import Runner, gather_results
from qspin_cli.storage import checkpoints as chunks

TIME = {"g": 0.1, "time": {"stop": 4, "points": 7}}
SLOPES = {"derivatives": ["g", "S1", "S0"], "target": {"state": [0, 1]}}
NOISE = {"gamma": 0.1, "modes": 9, "seed": 1}
D = {"d_P": (3, 7), "d_delta_E": (3, 7), "d_infidelity": (3, 7)}
D_ERRORS = {"d_error": (3,), "d_scale": (3,)}
STATISTICS = {"count": (), "mean": (2, 7), "spread": (2, 7), "error": (), "rho": (2, 2, 7)}


def last_part(**keys):
    job = prepare(Case(**keys))
    return job.compute(job.chunks - 1, unreported)


@pytest.mark.parametrize(
    ("kind", "keys", "shapes"),
    [
        (parts.TracePart, {}, {"U": (2, 2, 7), "error": (1,), "peak": (2,)}),
        (parts.DerivativePart, SLOPES, D | {"d_maps": (3, 7, 2, 2)} | D_ERRORS),
        (
            parts.EnsemblePart,
            SLOPES | {"noise": NOISE | {"realizations": 1}},
            STATISTICS
            | {"fidelity": (7,), "own_peak": (2,), "P": (1, 7), "delta_E": (1, 7), "Z": (1, 9)}
            | {"U": (1, 7, 2, 2), "infidelity": (7,)}
            | D
            | D_ERRORS,
        ),
    ],
)
def test_the_names_and_shapes_of_format_2(kind, keys, shapes):
    """Shards on disk have these. To change one takes a new format, and a converter."""
    part = last_part(**TIME, **keys)
    assert chunks.CHUNK_FORMAT == 2
    assert chunks.is_part(part)
    assert [(name, x.shape) for name, x in part.items()] == list(shapes.items())
    assert kind.__required_keys__ <= part.keys() <= kind.__annotations__.keys()


def test_a_window_holds_what_its_type_says(monkeypatch):
    monkeypatch.setattr(walk, "NODES_PER_WINDOW", 64)
    part = last_part(g=0.1, pulse={"center": 200, "sigma": 60}, omega=1, time=[400])
    assert {name: x.shape for name, x in part.items()} == {"U": (2, 2, 2), "error": (2,)}
    assert part.keys() == parts.WindowPart.__required_keys__


def reported(*cases):
    """The results, and each label and fraction that the reporter was given."""
    jobs, seen = [prepare(case) for case in cases], []
    results = gather_results(jobs, Runner(jobs), "none", lambda *report: seen.append(report))
    return results, seen


def test_progress_counts_to_the_realizations_that_the_target_needs():
    noise = NOISE | {"realizations": "auto", "target_sem": 1e-4, "max_realizations": 10**7}
    (trace,), seen = reported(Case(**TIME, noise=noise))
    chunks_read = trace.realizations // 512
    assert 4 <= chunks_read < 100
    assert (chunks_read - 2) / chunks_read <= seen[-1][1] <= 1
    assert seen[len(seen) // 2][1] == pytest.approx(0.5, abs=0.2)


def test_progress_runs_through_the_cases_by_their_forecasts():
    case = Case(**TIME, noise=NOISE | {"realizations": 3000})
    _, seen = reported(case, case, case)
    fractions = [fraction for _, fraction in seen]
    assert fractions == sorted(fractions)
    assert fractions[:: len(fractions) // 3] == pytest.approx([0, 1 / 3, 2 / 3])
