"""Train a checkpoint from its recipe: python training/train.py training/g-and-k.toml [--width 64] ...

This is `imdac train`, with all its flags.
"""

import sys

from imdac.cli import main

if __name__ == "__main__":
    sys.argv.insert(1, "train")
    main()
