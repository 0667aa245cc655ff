"""The kernel in NumPy: the readable statement of the method, and the fallback without a compiler.

`engine/call.py` says what a kernel must do. The tests hold the compiled ones against this.
"""

import numpy as np

from qspin_cli.engine import call
from qspin_cli.engine.call import Arrays, DriveArrays, Settings
from qspin_cli.engine.maps import composed, identity
from qspin_cli.engine.numpy_kernel.drive import baths_on_nodes, sample_drive
from qspin_cli.engine.numpy_kernel.flows import follow_flows
from qspin_cli.engine.numpy_kernel.outputs import follow_probe, lab_frame, record_outputs
from qspin_cli.engine.numpy_kernel.series import PanelMaps, sum_series, unframed
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.maths.gauss import Rule


@np.errstate(all="ignore")  # as in C, what overflows in an idle panel is masked out afterwards
def run(settings: Settings, rule: Rule, drive: DriveArrays, arrays: Arrays) -> None:
    if not (len(arrays.carried) and len(drive.segment)):
        return
    half = np.diff(drive.edges, axis=0) / 2
    on_nodes = whole = sample_drive(rule, drive, len(arrays.carried))
    if drive.baths is not None:
        whole = whole._replace(dissipator=whole.dissipator + baths_on_nodes(drive).sum(axis=0))
    series = sum_series(settings, rule, drive.table, half, whole)
    before = _join(settings, drive, arrays, series, half)
    _book_errors(settings, arrays, series, half)
    after = np.zeros((len(arrays.probes), 2, *series.action.shape))
    for index, (search, curve) in enumerate(arrays.probes[:, [call.SEARCH, call.CURVE], 0]):
        if search != call.NO_PEAK or settings.integrates or curve:
            after[index] = follow_probe(settings, rule, drive, arrays, series, before, index)
    record_outputs(settings, rule, drive, arrays, series, before, after)
    if arrays.flow_table is not None:
        follow_flows(settings, rule, drive, arrays, series, before, on_nodes.dissipator)


def _join(
    settings: Settings, drive: DriveArrays, arrays: Arrays, series: PanelMaps, half: Reals
) -> Complexes:
    """Carries the map across the panels, and returns it at the start of each."""
    mode, carried = settings.mode, arrays.carried.view(complex)[..., 0].transpose(1, 2, 0)
    if settings.fresh:  # the frame's inverse makes the lab-frame map 1 at the start
        frame = lab_frame(mode, drive, np.arange(len(arrays.carried)), drive.edges[0], 0.0)
        carried[:] = identity(arrays.carried.shape[2])[:, :, None] * frame[:, None].conj()
    across = unframed(mode, drive.table, series.maps[:, :, -1], 2 * half, series.drift[-1])
    joined = np.concatenate([carried[:, :, None], across], axis=2)
    step = 1
    while step < joined.shape[2]:  # running products, in log₂ of the length steps
        joined[:, :, step:] = composed(joined[:, :, step:], joined[:, :, :-step])
        step *= 2
    carried[:] = joined[:, :, -1]
    return joined[:, :, :-1]


def _book_errors(settings: Settings, arrays: Arrays, series: PanelMaps, half: Reals) -> None:
    action, tail, errors = series.action + series.level_action, series.tail, arrays.errors
    share = np.fmin(call.END_ERROR * (tail / action + settings.resolution), 1)
    errors[:, call.HANDED_ON] += (tail * share + series.remainder).sum(axis=0)
    errors[:, call.WITHIN] = np.fmax(errors[:, call.WITHIN], tail.max(axis=0))
    errors[:, call.ACTION] += action.sum(axis=0)
    errors[:, call.SQUARED_ACTION] += (action**2).sum(axis=0)
    errors[:, call.PANELS] += np.count_nonzero(half, axis=0)
    excess = tail / (settings.tail_limit + settings.tail_floor * action)
    np.fmax(arrays.excess, excess.max(axis=1), out=arrays.excess)
