"""Train a checkpoint from its recipe: python training/train.py training/g-and-k.toml"""

import argparse
import sys
from pathlib import Path

import imdac


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("--output", type=Path, help="the checkpoint's folder; runs/RECIPE by default")
    parser.add_argument("--device", help="cpu, gpu, or one of several such as gpu:1")
    parser.add_argument("--resume", action="store_true", help="continue an unfinished run")
    parser.add_argument("--overwrite", action="store_true", help="replace what the folder holds")
    arguments = parser.parse_args()
    arguments.output = arguments.output or Path("runs") / arguments.recipe.stem
    try:
        imdac.train(**vars(arguments))
    except (imdac.InputError, imdac.TrainingError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, imdac.InputError) else 1)
    except KeyboardInterrupt:
        print("Interrupted. Continue with --resume.", file=sys.stderr)
        sys.exit(130)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
