"""Renew tables of docs/measurements.md: run the command above each, and put the table that it prints in its place.

python -m benchmarks.appendix [WORD ...] renews those whose command has one of the words, such as grid.motion.
"""

import re
import subprocess
import sys

from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "measurements.md"
TABLE = r"(?:^\|.*\n)+"
COMMAND_AND_TABLE = re.compile(rf"^    (?P<command>.*python -m benchmarks\..*)\n\n{TABLE}", re.MULTILINE)


def printed_by(command):
    words = [sys.executable if word == "python" else word for word in command.split()]
    return subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout


def renewed(page, words, run=printed_by):
    def block(match):
        command = match["command"]
        if words and not any(word in command for word in words):
            return match[0]
        return f"    {command}\n\n{re.search(TABLE, run(command), re.MULTILINE)[0]}"

    return COMMAND_AND_TABLE.sub(block, page)


if __name__ == "__main__":
    PAGE.write_text(renewed(PAGE.read_text("utf-8"), sys.argv[1:]), "utf-8")
