"""The command line of a script of named studies."""

import argparse
import warnings
from collections.abc import Callable, Mapping

import imdac


def run(description: str | None, studies: Mapping[str, Callable[[int], None]]) -> None:
    """Run the studies that the command names, each with its seed."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", imdac.FitWarning)
    for name in arguments.studies:
        studies[name](arguments.seed)
