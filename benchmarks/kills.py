"""SIGKILL a run 20 times, every other time during a save, and compare its end with an undisturbed run's."""

import argparse
import random
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import outcome, steps_done, tiny, wait_for, write_config


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills, chance = parser.parse_args().kills, random.Random(0)
    with TemporaryDirectory() as scratch:
        whole, killed = Path(scratch, "whole"), Path(scratch, "killed")
        config = write_config(Path(scratch, "c.toml"), tiny(run={"max_steps": 50 * kills, "checkpoint_every": 5}))

        def start(out):
            command = [sys.executable, "-m", "dgpe", "run", config, "--out", out]
            return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

        def saving():
            return any((killed / "checkpoints").glob("*-tmp*"))

        start(whole).wait()
        during_a_save = 0
        for kill in range(kills):
            target = steps_done(killed) + chance.randint(1, 15)
            with start(killed) as job:
                if kill % 4 == 3:
                    time.sleep(chance.uniform(0, 10))  # start-up, reading the checkpoint, or compilation
                else:
                    wait_for(lambda target=target: steps_done(killed) >= target)
                    wait_for(saving) if kill % 2 == 0 else time.sleep(chance.uniform(0, 0.2))
                job.kill()
            if job.returncode != -9:
                sys.exit(f"Job {kill} ended by itself, with status {job.returncode}.")
            during_a_save += kill % 4 != 3 and saving()
        identical = start(killed).wait() == 0 and outcome(killed) == outcome(whole)
        print(f"{kills} kills, {during_a_save} during a save: outcome {'identical' if identical else 'DIFFER'}.")
        sys.exit(not identical)


if __name__ == "__main__":
    main()
