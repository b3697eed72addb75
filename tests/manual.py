"""Runs the examples of the manual. `make pictures` uses it to renew their printed output and their plots.

A page's fenced blocks run in order, in an empty folder:

- A block whose first line is a file name in a comment, such as `# orders.yaml`, is written to that file.
- Any other `python` block is executed.
- A `sh` block is run only if a `text` block follows it directly.

A `text` block that directly follows a block holds what that block printed. A picture `images/NAME.png` is
the file `NAME.png` that the page's examples wrote.
"""

import contextlib
import io
import os
import re
import shlex
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
WALK_THROUGHS = ["README.md", "docs/tutorial.md", "docs/get-paged.md", "docs/study.md"]
HOW_TOS = ["docs/adjust-a-set.md", "docs/monitor-dimensions.md"]
BLOCK = re.compile(
    r"^```(?P<language>\w+)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?", re.S | re.M
)
FILE_NAME = re.compile(r"# (\w+\.(?:py|yaml))\n")
# The port that the manual's webhook receiver listens on. A free one is used in its place.
PORT = "8099"
END_OF_BLOCK = "-- end of block --"
WIDEST_PICTURE = 1100


def run_examples(text: str) -> dict[int, str]:
    """Run a page's blocks in the current folder. Returns what each printed, by its position in the page."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    printed, names, commands = {}, {}, {}
    for block in BLOCK.finditer(text):
        code = block["code"]
        if file := FILE_NAME.match(code):
            Path(file[1]).write_text(code.replace(PORT, port), encoding="utf-8")
        elif block["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(code, names)
            printed[block.start()] = output.getvalue()
        elif block["language"] == "sh" and block["output"] is not None:
            commands[block.start()] = code.replace(PORT, port)
    if commands:
        printed |= zip(commands, _run_in_one_shell(list(commands.values())), strict=True)
    return printed


def _run_in_one_shell(commands: list[str]) -> list[str]:
    python = shlex.quote(sys.executable)
    script = [
        "set -e -o pipefail",
        # A job may have inherited an ignored SIGTERM, and would then hold the output open for ever.
        "trap 'kill -KILL $(jobs -p) 2>/dev/null || true' EXIT",
        f'strd() {{ {python} -m str_pipeline "$@"; }}',
        *(re.sub(r"(?m)^python ", f"{python} ", code) + f"echo {END_OF_BLOCK}" for code in commands),
    ]
    folder = Path.cwd()
    environment = os.environ | {"PYTHONPATH": str(ROOT), "DAGSTER_HOME": str(folder / "dagster_home")}
    done = subprocess.run(
        ["bash", "-c", "\n".join(script)],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        check=False,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout.replace(f"{folder}/", "").split(END_OF_BLOCK + "\n")[:-1]


def pictures_of(text: str) -> dict[str, Path]:
    """The pictures of a page that its examples have drawn in the current folder, by file name."""
    shown = set(re.findall(r"\]\((?:docs/)?images/([\w-]+\.png)\)", text))
    return {file.name: file for file in Path.cwd().rglob("*.png") if file.name in shown}


def renew(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = run_examples(text)
        for name, file in pictures_of(text).items():
            picture = Image.open(file).convert("RGB")
            picture.thumbnail((WIDEST_PICTURE, 2 * WIDEST_PICTURE))
            picture.quantize(128, Image.Quantize.FASTOCTREE).save(ROOT / "docs/images" / name, optimize=True)
    for block in reversed(list(BLOCK.finditer(text))):
        if block["output"] is not None:
            lines = [line.rstrip() + "\n" for line in printed[block.start()].strip("\n").splitlines()]
            text = text[: block.start("output")] + "".join(lines) + text[block.end("output") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*WALK_THROUGHS, *HOW_TOS]:
        renew(ROOT / name)
