"""VTK's legacy binary format, as its readers take it by default."""

from collections.abc import Mapping, Sequence

import numpy as np


def grid_file(
    coordinates: Sequence[np.ndarray], psi: np.ndarray, names: Sequence[str], further: Mapping[str, np.ndarray]
) -> bytes:
    """Return the file of ψ (components, …) and of further such fields on a rectilinear grid, with these axes' names.

    A reader takes only the first block of SCALARS unless it is told otherwise, but every array of a FIELD.
    """
    lines = [*coordinates, *[np.zeros(1)] * (3 - len(coordinates))]
    parts = [_head(f"psi along {' '.join(names)}", "RECTILINEAR_GRID")]
    parts.append(f"DIMENSIONS {' '.join(str(len(line)) for line in lines)}\n".encode())
    parts += [_block(f"{letter}_COORDINATES {len(line)} double", line) for letter, line in zip("XYZ", lines)]
    fields = _real_fields("psi", psi, has_densities=True) | {"density": (np.abs(psi) ** 2).sum(axis=0)}
    for name, values in further.items():
        fields |= _real_fields(name, values)
    (first_name, first), *others = fields.items()
    parts.append(f"POINT_DATA {first.size}\n".encode())
    # VTK runs through the first axis fastest.
    parts.append(_block(f"SCALARS {first_name} double 1\nLOOKUP_TABLE default", first.T))
    parts.append(f"FIELD fields {len(others)}\n".encode())
    parts += [_block(f"{name} 1 {values.size} double", values.T) for name, values in others]
    return b"".join(parts)


def _real_fields(stem: str, field: np.ndarray, has_densities: bool = False) -> dict[str, np.ndarray]:
    fields: dict[str, np.ndarray] = {}
    for component, values in enumerate(field):
        name = f"{stem}_{component}" if len(field) > 1 else stem
        if values.dtype.kind == "c":
            fields |= {f"{name}_real": values.real, f"{name}_imag": values.imag, f"{name}_phase": np.angle(values)}
        else:
            fields[name] = values
        if has_densities and len(field) > 1:
            fields[f"density_{component}"] = np.abs(values) ** 2
    return fields


def points_file(points: np.ndarray) -> bytes:
    """Return the file of points (n, d), for d ≤ 3. Each is a cell of its own, without which nothing is drawn."""
    count = len(points)
    in_space = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    vertices = np.column_stack([np.ones(count, int), np.arange(count)])
    head = _head("samples of the density", "POLYDATA")
    return head + _block(f"POINTS {count} double", in_space) + _block(f"VERTICES {count} {2 * count}", vertices, ">i4")


def _head(title: str, dataset: str) -> bytes:
    return f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET {dataset}\n".encode()


def _block(header: str, values: np.ndarray, dtype: str = ">f8") -> bytes:
    return header.encode() + b"\n" + values.astype(dtype).tobytes() + b"\n"
