"""Solve three shipped configs into FOLDER, or resume them, and draw gallery.png: python docs/make_gallery.py FOLDER"""

import sys
from pathlib import Path

import numpy as np

import dgpe
from dgpe.views.figures import figure_file
from dgpe.views.slices import on_slice

DOCS = Path(__file__).parent
# Each config's title, and the half widths that are shown, in the solver's units. In 3D, y is integrated over.
PICTURES = {
    "vortices": ("Vortex lattice", [6.5, 6.5]),
    "supersolid": ("Dipolar supersolid", [7.2, 4, 2]),
    "stripes": ("Striped mixture", [4.6, 4.6]),
}

with figure_file(DOCS / "gallery.png", 9, 2.7) as figure:
    ratios = [widths[0] / widths[1] for _, widths in PICTURES.values()]
    for axes, (name, (title, widths)) in zip(figure.subplots(1, 3, width_ratios=ratios), PICTURES.items()):
        solution = dgpe.solve(DOCS.parent / "configs" / f"{name}.toml", Path(sys.argv[1], name))
        lines = [np.linspace(-width, width, count) for width, count in zip(widths, (400, 300, 60))]
        psi = on_slice(solution._state, np.zeros(len(lines)), [0, 2, 1] if len(lines) == 3 else [0, 1], lines)
        density = (np.abs(psi) ** 2).sum(axis=0)
        axes.pcolormesh(*lines[:2], density.reshape(400, 300, -1).sum(axis=2).T, cmap="magma", vmin=0)
        axes.set(title=title, aspect="equal", xticks=[], yticks=[])
