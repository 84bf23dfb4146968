"""Run the Python code of the README, the start page and the analyses: python docs/run_pages.py [--keep] [PAGE...]

Each page runs in an empty folder. With --keep, the pictures that it shows are replaced by those that it drew.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", DOCS / "start.md", *sorted(DOCS.glob("analyses/*.md"))]


def run(page: Path, keep: bool) -> None:
    """Run a page's blocks as one program. It must draw every picture that the page shows."""
    text = page.read_text(encoding="utf-8")
    program = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    print(f"== {page.name}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-c", program], cwd=folder, check=True)
        for shown in re.findall(r"!\[.*?\]\((.*?)\)", text):
            if not (drawn := Path(folder) / Path(shown).name).is_file():
                sys.exit(f"{page.name} shows {shown}, and its code does not draw it.")
            if keep:
                shutil.copy(drawn, page.parent / shown)


if __name__ == "__main__":
    for chosen in [Path(word).resolve() for word in sys.argv[1:] if word != "--keep"] or PAGES:
        run(chosen, "--keep" in sys.argv)
