"""Single calls of a kernel: with wrong shapes, with nothing to do, and with non-finite numbers."""

from copy import deepcopy
from itertools import cycle
from unittest import mock

import numpy as np
import pytest

from qspin_cli.engine import kernels
from qspin_cli.engine import system as rows
from qspin_cli.engine.sweep import WORST, sweep

from support.kernels import DRIVES, LOSSES, arguments, compiled

MEMBERS = 3


def first_call(drive, loss="unitary"):
    """The settings, the rule, the drive and the arrays, as the sweep hands them over."""
    calls = []
    with mock.patch.object(kernels, "load", lambda name: lambda *parts: calls.append(parts)):
        *asked, wanted = arguments(drive, loss, MEMBERS)
        sweep(*asked, wanted._replace(records=True))
    return calls[0]


def changed(parts, **values):
    """A copy, whose arrays each end where their memory does."""
    assert values.keys() <= {field for part in parts for field in part._fields}
    return [
        part._replace(**{field: values[field] for field in part._fields if field in values})
        for part in deepcopy(parts)
    ]


def arrays_in(parts):
    fields = (item for part in parts for item in part._asdict().items())
    return {field: value for field, value in fields if isinstance(value, np.ndarray)}


@compiled
@pytest.mark.parametrize("loss", ["unitary", "lossy", "bloch", "trace kept", "baths"])
@pytest.mark.parametrize("drive", ["tables", "noise"])
def test_an_axis_of_the_wrong_length_is_refused(name, drive, loss):
    """Only the lengths that nothing else depends on are free. Those calls must run safely."""
    parts, run, accepted = first_call(drive, loss), kernels.load(name), set()
    for field, array in arrays_in(parts).items():
        for axis, length in enumerate(array.shape):
            for other in {0, length - 1, length + 1} - {length, -1}:
                resized = np.take(array, np.arange(other), axis, mode="clip") if length else array
                try:
                    run(*changed(parts, **{field: np.ascontiguousarray(resized)}))
                except ValueError as error:
                    assert str(error).startswith("kernel: ")
                else:
                    accepted.add((field, axis, "more" if other > length else "fewer"))
    assert accepted <= {
        *(
            (field, 0, "more")
            for field in ("table", "offsets", "acting", "envelopes", "dissipators")
        ),
        ("baths", 0, "fewer"),
        ("flow_table", 1, "more"),
        ("output_phases", 0, "more"),
        ("output_phases", 0, "fewer"),
        ("maps", 0, "fewer"),
        ("values", 1, "fewer"),
        ("curves", 1, "fewer"),
    }
    assert ("maps", 0, "fewer") in accepted


@compiled
@pytest.mark.parametrize(("drive", "loss"), [("tables", "unitary"), ("noise", "jumps")])
def test_an_array_of_the_wrong_kind_is_refused(name, drive, loss):
    parts, run = first_call(drive, loss), kernels.load(name)
    for field, array in arrays_in(parts).items():
        unaligned = np.ndarray(array.shape, array.dtype, bytearray(array.nbytes + 1), 1)
        for wrong in (
            np.zeros(array.shape, np.float32),
            np.zeros(array.shape, float if array.dtype.kind == "i" else np.int64),
            array.astype(array.dtype.newbyteorder()),
            np.stack([array, array], -1)[..., 0],
            array[None],
            array.tolist(),
            unaligned,
        ):
            with pytest.raises((ValueError, TypeError)):
                run(*changed(parts, **{field: wrong}))
    for field in ("table", "times", "carried", "peaks"):
        with pytest.raises(TypeError):
            run(*changed(parts, **{field: None}))
    for field in ("carried", "excess", "errors", "peaks", "maps", "moments", "curves", "history"):
        locked = arrays_in(parts)[field].copy()
        locked.flags.writeable = False
        with pytest.raises(ValueError, match="read-only"):
            run(*changed(parts, **{field: locked}))


@compiled
def test_an_index_out_of_range_is_refused(name):
    parts, run = first_call("tables", "lossy"), kernels.load(name)
    for field in ("segment", "offsets", "acting"):
        for shift in (-100, 100):
            with pytest.raises(ValueError, match=f"{field} is out of range"):
                run(*changed(parts, **{field: arrays_in(parts)[field] + shift}))
    for field, value in (("mode", 9), ("first_output", -1), ("envelopes", None)):
        with pytest.raises(ValueError, match=field):
            run(*changed(parts, **{field: value}))
    for lacking in ({}, {"recorded": None}):
        with pytest.raises(ValueError, match="a replay needs"):
            run(*changed(parts, replays=True, **lacking))
    with pytest.raises(ValueError, match="cannot run on this processor"):
        kernels.load("abacus")(*parts)


@compiled
def test_a_rate_without_its_dissipator_is_refused(name):
    parts, run = first_call("tones", "jumps"), kernels.load(name)
    dissipators = arrays_in(parts)["dissipators"]
    for wrong in ({"dissipators": None}, {"dissipators": dissipators[:1]}, {"mode": rows.BLOCH}):
        with pytest.raises(ValueError, match="dissipators"):
            run(*changed(parts, **wrong))


@pytest.mark.parametrize("loss", LOSSES)
def test_a_call_without_members_or_without_panels_changes_nothing(kernel, loss):
    parts = first_call("noise", loss)
    parts = changed(parts, recorded=None)
    for array in arrays_in(parts[3:]).values():
        array[...] = 0.5
    old = arrays_in(parts)
    no_members = {
        **{
            field: old[field][:0]
            for field in ("carried", "errors", "maps", "flow_totals", "flows")
            if field in old
        },
        **{field: old[field][:, :0].copy() for field in ("peaks", "values", "history")},
        **{field: old[field][..., :1].copy() for field in ("phases", "output_phases", "probes")},
    }
    no_panels = {
        **{field: old[field][:0] for field in ("segment", "excess", "phases")},
        **{field: old[field][:, :, :, :0].copy() for field in {"baths"} & old.keys()},
        "edges": old["edges"][:1],
        "curves": old["curves"][:, :, :0].copy(),
    }
    for values in (no_members, no_panels):
        empty = changed(parts, **values)
        kernels.load(kernel)(*empty)
        assert all((array == 0.5).all() for array in arrays_in(empty[3:]).values())


@compiled
@pytest.mark.parametrize(("drive", "loss"), list(zip(cycle(DRIVES), LOSSES)))
def test_a_non_finite_number_anywhere_stays_with_its_member(name, drive, loss):
    parts, run = first_call(drive, loss), kernels.load(name)
    run(*(clean := changed(parts)))
    sampled = "phases", "output_phases", "envelopes", "dissipators", "baths"
    for field in ("table", "edges", "times", "probes", *sampled):
        if (array := arrays_in(parts).get(field)) is None:
            continue
        axis = -2 if field == "envelopes" else -1
        array = array.repeat(MEMBERS // array.shape[axis], axis)
        for row in range(min(len(array), 60)):
            for value in (np.nan, np.inf, -np.inf, 1e300):
                spoilt = array.copy()
                np.moveaxis(spoilt, axis, 0)[1, row] = value
                run(*(copy := changed(parts, **{field: spoilt})))
                difference = copy[3].carried[::2] - clean[3].carried[::2]
                assert np.abs(difference).max() < 1e-12, (field, row, value)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("field", ["AMPLITUDE_RE", "FREQUENCY", "PHASE"])
def test_a_non_finite_coupling_shows_in_the_estimate(kernel, loss, field, value):
    system, panels, times, probes, wanted = arguments("tones", loss, MEMBERS)
    system.table[rows.HEADER + rows.FIELDS + getattr(rows, field), 1] = value
    with np.errstate(all="ignore"):
        error = sweep(system, panels, times, probes[:1], wanted).error
    assert error[1] == WORST and error[::2].max() < 1e-11
