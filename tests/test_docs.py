"""The Python blocks of each page, and the commands of the tutorial, run in an empty folder."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^ *```(\w+)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
# The commands use this interpreter and this checkout, and install nothing.
SHELL = f"""set -euo pipefail
python() {{ {shlex.quote(sys.executable)} "$@"; }}
jaxmttkrp() {{ python -m jaxmttkrp "$@"; }}
pip() {{ :; }}
"""


def as_script(page):
    """The page's blocks as one Python program, each on the lines that it has in the page."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        language, code = block[1], textwrap.dedent(block[2])
        if language == "sh" and page.name == "tutorial.md":
            code = f"__import__('subprocess').check_call(['bash', '-c', {SHELL + code!r}])\n"
        elif language != "python":
            continue
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + code
    return script


def run(page, folder, cache):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "agg",
        # Compiling is most of what the snippets do, and pages share programs.
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_COMPILATION_CACHE_DIR": str(cache),
    }
    code = f"exec(compile({as_script(page)!r}, {str(page)!r}, 'exec'))"
    options = {"cwd": folder, "env": environment, "capture_output": True, "encoding": "utf-8"}
    return subprocess.run([sys.executable, "-X", "utf8", "-"], input=code, **options)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


PAGES = [page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]) if as_script(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, cache):
    if "import torch" in as_script(page) and not importlib.util.find_spec("torch"):
        pytest.skip("the page needs PyTorch")
    done = run(page, tmp_path, cache)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout, re.IGNORECASE)


@pytest.mark.parametrize(
    ("language", "code"), [("python", "assert x == 2"), ("sh", "grep 2 x.txt | cat; true")]
)
def test_a_block_that_fails_is_named_by_its_line(tmp_path, cache, language, code):
    page = tmp_path / "tutorial.md"
    blocks = [("sh", "echo 1 > x.txt"), ("python", "x = int(open('x.txt').read())")]
    blocks += [("text", "not code"), (language, code)]
    page.write_text("".join(f"```{name}\n{line}\n```\n" for name, line in blocks))
    done = run(page, tmp_path, cache)
    assert done.returncode == 1
    assert 'tutorial.md", line 11' in done.stderr
