"""Keeping standard output for JSON alone."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import IO


@contextmanager
def reserved_output() -> Iterator[IO[str]]:
    """Yield standard output, and send whatever else is printed to standard error.

    Libraries, compiled simulators and worker processes write to the file descriptor itself, so that moves too.
    """
    own, taken_over = sys.stdout, sys.stdout is not sys.__stdout__
    with redirect_stdout(sys.stderr):
        if taken_over:  # by a caller in this process
            yield own
            return
        own.flush()
        with open(os.dup(own.fileno()), "w", encoding="utf-8") as reserved:
            os.dup2(sys.stderr.fileno(), own.fileno())
            yield reserved  # it is not put back, since C's buffers are flushed only as the process ends
