"""Turns the signals that ask a job to stop into an exception, at a moment when it can save."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Ctrl-C, kill and scancel, the warning of sbatch --signal, and a closed terminal.
STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP")]


class Stopped(BaseException):
    """A signal has asked the run to stop. `status` is what the process should exit with."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.status = 128 + number


class _State:
    received: int | None = None  # the first signal
    held = 0  # how many `signals_held` are open
    terminals: tuple[int, ...] = ()  # those of standard output and error that began as one


def raise_if_stopped() -> None:
    """Raises Stopped if a signal has come and is not held.

    An exception from a handler is lost if it lands in a destructor, so loops ask again.
    """
    if _State.received is not None and not _State.held:
        raise Stopped(_State.received)


def discard_output(descriptor: int) -> None:
    """Sends all that is still written to this file descriptor nowhere."""
    os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)


def _handle(number: int, frame: FrameType | None) -> None:
    for descriptor in _State.terminals:
        if not os.isatty(descriptor):  # it has hung up, and every print would now fail
            discard_output(descriptor)
    first, _State.received = _State.received is None, _State.received or number
    if first:  # a second signal must not break into the saving
        raise_if_stopped()


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Within the block, the stop signals raise Stopped. Under nohup, SIGHUP stays ignored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _State.received, _State.terminals = None, tuple(filter(os.isatty, (1, 2)))
    complain = sys.unraisablehook
    # Python would print a traceback for a stop that lands in a destructor.
    sys.unraisablehook = lambda lost: None if lost.exc_type is Stopped else complain(lost)
    before = {
        number: signal.signal(number, _handle)
        for number in STOP_SIGNALS
        if (number.name, signal.getsignal(number)) != ("SIGHUP", signal.SIG_IGN)
    }
    try:
        yield
    finally:
        _State.received, sys.unraisablehook = None, complain
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def signals_held() -> Iterator[None]:
    """Defers a stop to the next `raise_if_stopped`, for work that must not be cut short."""
    _State.held += 1
    try:
        yield
    finally:
        _State.held -= 1


@contextmanager
def signals_released() -> Iterator[None]:
    """Lets a stop through again, within `signals_held`."""
    held, _State.held = _State.held, 0
    try:
        raise_if_stopped()
        yield
    finally:
        _State.held = held


def block_signals_in_this_thread() -> None:
    """Blocks the stop signals. A process started from here is then safe until it ignores them."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)


def leave_signals_to_the_parent() -> None:
    """Ignores the stop signals, which reach every process. The parent saves, and ends the rest."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
