"""The Python blocks of each page, and the commands of the tutorial, run in an empty folder.

A `text` block straight after one of these shows lines that it prints, and is checked too.
"""

import importlib.util
import itertools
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
# Each block prints this first, which divides a page's output among its blocks.
MARK = "-- next block --"
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def blocks(page):
    """For each block that runs: the line of its fence, its Python, and the output that is shown."""
    text = page.read_text(encoding="utf-8")
    for block, after in itertools.pairwise([*BLOCK.finditer(text), None]):
        language, code = block[1], textwrap.dedent(block[2])
        if language == "sh" and page.name == "tutorial.md":
            code = f"__import__('subprocess').check_call(['bash', '-c', {SHELL + code!r}])\n"
        elif language != "python":
            continue
        is_output = after and after[1] == "text" and text[block.end() : after.start()].isspace()
        yield text.count("\n", 0, block.start()), code, after[2] if is_output else ""


def as_script(page):
    """The page's blocks as one Python program, each on the lines that it has in the page."""
    script = ""
    for line, code, _ in blocks(page):
        script += "\n" * (line - script.count("\n")) + f"print({MARK!r}, flush=True)\n" + code
    return script


def agrees(shown, printed):
    """Whether two lines are equal but for spacing, rounding and 0.5% in each decimal number."""
    ours, theirs = (DECIMAL.split(" ".join(line.split())) for line in (shown, printed))
    return ours[::2] == theirs[::2] and all(
        abs(float(a) - float(b)) <= 10.0 ** -len(a.split(".")[1]) + 0.005 * abs(float(a))
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def check_outputs(page, stdout):
    """The lines that a page shows must follow each other somewhere in their block's output."""
    for (line, _, shown), printed in zip(blocks(page), stdout.split(MARK)[1:], strict=True):
        wanted, got = shown.splitlines(), printed.splitlines()
        starts = range(len(got) - len(wanted) + 1)
        assert any(all(map(agrees, wanted, got[start:])) for start in starts), (
            f"the block at line {line + 1} of {page.name} prints{printed}"
        )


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


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.parent != ROOT)) for p in PAGES],
)
def test_page(page, tmp_path, cache):
    if "import torch" in as_script(page) and not importlib.util.find_spec("torch"):
        pytest.skip("the page needs PyTorch")
    done = run(page, tmp_path, cache)
    assert done.returncode == 0, done.stderr
    assert not re.search(r"\bnan\b", done.stdout, re.IGNORECASE)
    check_outputs(page, done.stdout)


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


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [
        ("FLL  51.59\nMCO  7", True),
        ("FLL 51.6", True),
        ("FLL 51.50", True),
        ("FLL 52.00", False),
        ("FLL -51.59", False),
        ("BOS 51.59", False),
        ("MCO 8", False),
        ("MCO 7\nFLL 51.59", False),
        ("MCO 7\nBOS 3", False),
        ("earlier", False),
    ],
)
def test_an_output_that_is_shown_wrongly_is_found(tmp_path, shown, is_right):
    page = tmp_path / "page.md"
    page.write_text("```python\n...\n```\n\n" * 2 + f"```text\n{shown}\n```\n")
    stdout = f"{MARK}\nearlier\n{MARK}\ndest prediction\nFLL 51.587\nMCO 7\n"
    if is_right:
        check_outputs(page, stdout)
    else:
        with pytest.raises(AssertionError, match="line 5 of page"):
            check_outputs(page, stdout)


def test_every_text_block_with_decimals_is_a_checked_output():
    for page in PAGES:
        checked = [shown for _, _, shown in blocks(page)]
        for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
            if language == "text" and re.search(r"[ ,]\d+\.\d+\s", text):
                assert text in checked, f"{page.name} shows output that follows no code:\n{text}"
