"""Run the Python of a tutorial, in the current folder, and print the page with its present output.

With --write, the page and its pictures are replaced:

    cd "$(mktemp -d)" && python CHECKOUT/docs/run_tutorial.py CHECKOUT/docs/tutorials/vortex-lattice.md --write
"""

import argparse
import io
import re
import shutil
from contextlib import redirect_stdout
from pathlib import Path

CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")


def with_present_output(page):
    """Run the blocks in turn, as the cells of a notebook, and put below each what it prints."""
    names = {"__name__": "__main__"}

    def run(match):
        with redirect_stdout(io.StringIO()) as printed:
            exec(match[1], names)
        output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
        return f"```python\n{match[1]}```\n{output}"

    return CODE_AND_OUTPUT.sub(run, page)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    page = with_present_output(arguments.page.read_text("utf-8"))
    print(page, end="")
    if arguments.write:
        arguments.page.write_text(page, "utf-8")
        for name in PICTURE.findall(page):
            shutil.copyfile(name, arguments.page.with_name(name))


if __name__ == "__main__":
    main()
