"""A worker process: it reads calls from standard input, and answers on standard output."""

import os
import pickle
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from queue import SimpleQueue
from typing import IO, Any

from qspin_cli.running.signals import leave_signals_to_the_parent

# Whatever comes before this line was printed by Python's start-up files.
READY = b"qspin worker ready\n"


def send(pipe: IO[bytes], *messages: bytes) -> None:
    """Writes each message after its length."""
    for message in messages:
        pipe.write(len(message).to_bytes(8))
        pipe.write(message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """The next message. Raises EOFError if the other process has ended, even half way through."""
    head = pipe.read(8)
    message = pipe.read(length := int.from_bytes(head))
    if len(head) < 8 or len(message) < length:
        raise EOFError
    return message


@lru_cache(maxsize=3)
def _unpickled(function: bytes) -> Callable[[Any], Any]:
    """The function, which is kept so that a job does its set-up once in each process."""
    return pickle.loads(function)  # type: ignore[no-any-return]


def call(function: bytes, item: Any) -> Any:
    return _unpickled(function)(item)


def _answer(function: bytes, item: bytes) -> bytes:
    """Pickled: (the result, None), or (the exception, its traceback)."""
    try:
        return pickle.dumps((call(function, pickle.loads(item)), None), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        where = traceback.format_exc()
        with suppress(Exception):  # not every exception survives pickling
            return pickle.dumps((pickle.loads(pickle.dumps(error)), where))
        return pickle.dumps((RuntimeError(repr(error)), where))


def serve() -> None:
    """Answers calls for ever. Each is a pickled function (empty for the last one) and an item."""
    leave_signals_to_the_parent()
    # The pipes are moved out of reach of any library that uses the standard streams.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    calls: SimpleQueue[tuple[bytes, bytes]] = SimpleQueue()

    def listen() -> None:
        """The pipe closes however the parent ends, and then even a long call is given up."""
        try:
            function = b""
            while True:
                function = receive(questions) or function
                calls.put((function, receive(questions)))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        answers.write(READY)
        answers.flush()
        while True:
            send(answers, _answer(*calls.get()))
    finally:
        os._exit(1)
