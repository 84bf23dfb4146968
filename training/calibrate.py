"""Learn a checkpoint's null again, and leave its weights: python training/calibrate.py RECIPE FOLDER

Training does this as its last stage. Users' files name a checkpoint by its weights, so a shipped one keeps them.
"""

import argparse
from pathlib import Path

import imdac
from emulators.learning.recipe import make_recipe, read_settings
from imdac.training import conclude

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    recipe = make_recipe(read_settings(arguments.recipe))
    emulator = imdac.load_emulator(arguments.folder)
    assert isinstance(emulator, imdac.Emulator), "only a block emulator has a stored null"
    print(conclude(emulator, recipe, arguments.folder, lambda share: None))
