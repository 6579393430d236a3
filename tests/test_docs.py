"""Every example in the README and the manual runs, and every link between pages leads somewhere.

A page's blocks run in order in one empty folder. A block with a title is a file. `sh` blocks are not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "cluster" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
EVERY_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
PRELUDE = """
import pathlib, shlex, subprocess

def _console(command):
    if command.startswith("dsht "):  # in this process, which has the libraries already
        from dsht.cli import main
        assert main(shlex.split(command, comments=True)[1:]) == 0, command
    else:
        subprocess.run(command, shell=True, check=True)
"""


@pytest.mark.slow
@EVERY_PAGE
def test_examples_run(page, tmp_path):
    script = [PRELUDE]
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            script.append(f"pathlib.Path({title!r}).write_text({text!r}, encoding='utf-8')")
        elif language == "python":
            script.append(text)
        elif language == "console":
            commands = re.findall(r"^\$ (.*)", text, re.MULTILINE)
            script += [f"_console({command!r})" for command in commands]
    if len(script) == 1:
        pytest.skip("no examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    ended = subprocess.run(
        [sys.executable, "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr


@EVERY_PAGE
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
