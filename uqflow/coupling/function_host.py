"""The process that imports the user's function and calls it, once for each line that the runner sends.

The first line is [source, directory], and each later one [inputs, seed]. Each is answered with an ``Outcome``.
"""

from __future__ import annotations

import json
import os
import random
import shutil
import socket
import sys

from uqflow.coupling.function_run import CHANNEL
from uqflow.errors import StudyError
from uqflow.ledger.outcome import Outcome
from uqflow.models.calling import CallFailed, call
from uqflow.models.function import Source


def _seed_generators(seed: int) -> None:
    """For a stochastic function, the global generators stand in for a solver's seed."""
    random.seed(seed)
    if "numpy" in sys.modules:
        sys.modules["numpy"].random.seed(seed)


def main() -> None:
    os.set_inheritable(CHANNEL, False)
    channel = socket.socket(fileno=CHANNEL)

    def answer(outcome: Outcome) -> None:
        channel.sendall(json.dumps(outcome.fields()).encode() + b"\n")

    requests = channel.makefile("rb")
    source, directory = json.loads(requests.readline())
    try:
        function = Source(**source).load()
    except StudyError as error:
        return answer(Outcome("failed", str(error)))
    answer(Outcome())
    os.mkdir(directory)
    for line in requests:
        if os.listdir(directory):  # the last call's files must not pass for this one's
            shutil.rmtree(directory)
            os.mkdir(directory)
        os.chdir(directory)
        inputs, seed = json.loads(line)
        if seed is not None:
            _seed_generators(seed)
        try:
            answer(Outcome(readings=call(function, inputs)))
        except CallFailed as error:
            log = error.log
            if isinstance(error.__cause__, FileNotFoundError):
                log += "\nEach call starts in an empty directory; reach files beside the function through __file__."
            answer(Outcome("failed", error.reason, log, completed=False))


if __name__ == "__main__":
    main()
