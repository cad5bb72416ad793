"""The progress bar of the command line, in a terminal."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

from tests.support import environment

STEPS = """
from dgpe.cli.display import Display
display = Display(lambda: True)
for step in range(4):
    display.step({"seconds": 0}, f"step {step}")
display.close()
"""


def test_the_bar_goes_on_to_the_last_step():
    screen, terminal = pty.openpty()
    subprocess.run([sys.executable, "-c", STEPS], stderr=terminal, env=environment(TERM="xterm"), check=True)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # which is how a terminal ends
        while part := os.read(screen, 4096):
            shown += part
    os.close(screen)
    assert re.findall(rb"step \d", shown)[-1] == b"step 3"
