"""Running the manual's examples. `python -m tests.manual` rewrites their output and images."""

import contextlib
import io
import os
import re
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A Python block, and the text block after it that shows what it prints.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.DOTALL)


def with_real_output(text):
    """Run a page's examples in one namespace, and return it with what they print."""
    names = {"__name__": "__main__"}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], "example", "exec"), names)
        output = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{output}\n```\n" if output else "")

    return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    import medshadow as ms

    warnings.simplefilter("error", ms.MedshadowWarning)
    os.environ["MPLBACKEND"] = "Agg"
    os.chdir(ROOT / "docs" / "images")
    for page in PAGES:
        page.write_text(with_real_output(page.read_text("utf-8")), "utf-8")
    Path("fit.zip").unlink()
