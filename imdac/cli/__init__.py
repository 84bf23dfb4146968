"""The `imdac` command: `options` and `commands` declare it, `inputs` reads its text, and `actions` does the work.

Only the last two import numerical code, and they load late, so that `--help` is instant.
"""

import sys
import warnings

from imdac.cli.commands import app


def main() -> None:
    """Run the command. Bad input exits with 2 and a short message."""
    from emulators.errors import FitWarning, InputError, TrainingError

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # the commands print them in their place
            app(prog_name="imdac", windows_expand_args=False)  # or --missing "*" would list the folder
    except (InputError, TrainingError) as error:
        from imdac.output.tables import printable

        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
