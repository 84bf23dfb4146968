"""Set up .venv and run the demo or the tests: python run.py demo | test [ARGUMENT...]

Needs only Python 3.11 or newer. IMDAC_VENV moves the environment. `test -m slow` runs the slow tests.
"""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
TASKS = {
    "demo": (".", ["imdac", "demo"]),
    "test": (".[test]", ["pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "loadfile", "-m", "not slow"]),
}


def main() -> int:
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        print(__doc__, file=sys.stderr)
        return 2
    if sys.version_info < (3, 11):  # noqa: UP036
        print("imdac needs Python 3.11 or newer.", file=sys.stderr)
        return 2
    task = sys.argv[1]
    requirement, command = TASKS[task]
    environment = Path(os.environ.get("IMDAC_VENV") or ROOT / ".venv").resolve()
    python = str(environment / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
    stamp = environment / f"imdac-{task}.installed"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing into {environment}; this takes a minute or two.", flush=True)
        if not Path(python).with_name("pip.exe" if os.name == "nt" else "pip").exists():
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", requirement], check=True, cwd=ROOT)
        stamp.write_text(wanted)
    return subprocess.run([python, "-m", *command, *sys.argv[2:]], cwd=ROOT if task == "test" else None).returncode


if __name__ == "__main__":
    try:
        sys.exit(main())
    except subprocess.CalledProcessError as error:
        sys.exit(f"Set-up failed; the cause is above. ({error})")
