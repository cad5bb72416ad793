"""What the experiments share: their size, compiled trainings, and figures."""

from functools import cache

from benchmarks.training import Training, Yardstick, paper_settings
from dgpe.views.figures import figure_file

REDUCED = ("ansatz.width=24", "ansatz.depth=3", "sampling.walkers=1000")
TINY = (
    *("ansatz.width=6", "ansatz.depth=1", "sampling.walkers=128", "normalization.samples=1024"),
    *("optimizer.nystrom_rank=8", "optimizer.pcg_iterations=5", "evaluation.samples=4096"),
)

yardstick = cache(Yardstick)


class Lab:
    """full: the paper's sizes, for a GPU; short: for two cores; quick: only shows that everything runs."""

    def __init__(self, size, out):
        self.size, self.out, self._trainings = size, out, {}

    def pick(self, quick, short, full):
        return {"quick": quick, "short": short, "full": full}[self.size]

    def some(self, *variants):
        return variants[:1] if self.size == "quick" else variants

    def training(self, case, *overrides, reduced=True):
        """At its start, with the paper's settings. `reduced` lets the short size shrink network and walkers."""
        size = self.pick(TINY, REDUCED * reduced, ())
        key = (case, *size, f"sampling.burn_in={self.pick(2, 8, 20)}", *overrides)
        if key not in self._trainings:
            defaults = paper_settings(case)
            if size:
                # A small network cannot build the lattice from random frequencies, so it gets those of the survey.
                del defaults["scales"]
            self._trainings[key] = Training(*key, defaults=defaults)
        training = self._trainings[key]
        return training.restart(training.config.optimizer.step_size, training.config.optimizer.damping)

    def curves(self, name, xlabel, ylabel, panels):
        """`panels` maps a title to {label: (x, y)}."""
        with figure_file(self.out / f"{name}.png", 4.5 * len(panels), 3.4) as figure:
            for axes, (title, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items()):
                for label, (x, y) in curves.items():
                    axes.semilogy(x, y, label=label, linewidth=1)
                axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
                axes.legend()
