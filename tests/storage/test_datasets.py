"""Records as flat mappings, as datasets and in the file, whatever their keys are called."""

from dataclasses import replace

import numpy as np

from qspin_cli.observe.results import (
    CoherentLines,
    Emission,
    Scan,
    ScanDerivative,
    flattened,
    unflattened,
)

WORDS = {"maximum": "continuous on [0, 1]"}


def made_up_scan(axes, names=("x",)):
    random, grid = np.random.default_rng(1), tuple(len(x) for x in axes.values())

    def values(*more):
        return random.random(grid + more)

    return Scan(
        axes=axes,
        **{name: values() for name in ("max_P", "max_delta_E", "error", "final_P", "final_P_sem")},
        status=np.zeros(grid, np.int8),
        observed={name: values() for name in names},
        emission=Emission(
            frequency=np.arange(7.0),
            spectrum=values(7),
            coherent=CoherentLines(frequency=values(4), weight=values(4)),
            error_estimate=1e-9,
        ),
        derivatives={
            "coupling.0.samples": ScanDerivative(
                final_P=values(5),
                final_delta_E=values(5),
                observed={name: values(5) for name in names},
                error_estimate=1e-11,
            )
        },
        t_max=1.0,
        error_estimate=1e-12,
        **WORDS,
    )


def test_a_record_comes_back_from_its_flat_mapping():
    scan = made_up_scan({"g": np.arange(3.0)}, ("x", "a/b", "%2F"))
    flat = flattened(scan)
    assert flat["derivatives/coupling.0.samples/observed/x"].shape == (3, 5)
    again = unflattened(Scan, flat, **WORDS)
    assert list(again.observed) == ["x", "a/b", "%2F"] and again.emission.error_estimate == 1e-9
    np.testing.assert_equal(flattened(again), flat)


def test_an_axis_wins_over_a_field_which_is_not_lost():
    axes = {"observed": np.arange(3.0), "final_P_sem": np.arange(2.0)}
    scan = replace(made_up_scan(axes), seconds=1.0)
    assert scan.observed is axes["observed"] and scan.final_P_sem is axes["final_P_sem"]
    assert flattened(scan)["observed/x"].shape == flattened(scan)["final_P_sem"].shape == (3, 2)
