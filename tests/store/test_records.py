"""The progress of the grid's drivers is stored under the names of its fields, which therefore belong to the format."""

from dataclasses import is_dataclass
from typing import get_args, get_type_hints

import numpy as np

from dgpe.grid.discretisation.basis import Basis
from dgpe.grid.ensemble.progress import EnsembleProgress
from dgpe.grid.evolution.progress import Failure, MotionProgress
from dgpe.grid.ground_state.descent_state import DescentFields
from dgpe.grid.ground_state.run_state import RunState
from dgpe.grid.modes.progress import ModeProgress
from dgpe.grid.records import codec
from tests.support import box

# To change one of these, give its earlier spelling a place in `records/earlier.py`. A field may be added at the end.
STORED = {
    "RunState": "stage demands first_basis step findings continuation shares_starts",
    "Demands": "tolerance max_points starts observables",
    "Rung": "number accepted",
    "Findings": "starts minima failures",
    "Minimum": "signature error error_bound starts coarse_signatures sizes is_self_bound is_degenerate "
    "is_polished saved",
    "Signature": "energy margin invariants",
    "SavedDescent": "state fields",
    "DescentState": "start purpose is_serial basis first_shape diagnostics atoms outcome relaxation "
    "in_single_precision is_magnetic last best earlier first_kinetic tightening extra_steps "
    "node_removals has_stalled may_be_on_slope mode_search curvature escapes expected_floor "
    "has_left_saddle is_saddle settled_basis may_cut_box obstacle energies before measurement "
    "coarse_signature hidden rungs level_progress",
    "LevelProgress": "rounds widenings energies is_degenerate is_on_branch atoms stride steepness curvatures "
    "bifurcations",
    "Hidden": "amount shape place",
    "ResolutionDiagnostics": "kinetic scale tails tail_powers beyond edges wall_forces center beyond_nodes wall_errors",
    "MinimiserMemory": "populations local_energies steps last_decrement step_length energy shift action_error",
    "LastIterate": "energy chemical_potential residual decrement multipliers",
    "BestSoFar": "decrement step later_gain",
    "EarlierIterate": "values decrement",
    "ExtraSteps": "values last_step",
    "Measurement": "basis values scale tail beyond touches_wall decrement curvature earlier free_shift "
    "along_mode own_errors errors is_resolved",
    "Continuation": "failure trial held reached has_ended",
    "ModeProgress": "asked basis symmetries phase ordinary steps milestone state_error spectrum spectrum_shape "
    "state_tail widenings state_energy obstacle",
    "ModeSettings": "count tolerance",
    "Symmetries": "center coefficients",
    "Spectrum": "frequencies labels iteration_errors tails tail_powers edges wall_shifts zero_modes errors",
    "MotionProgress": "identity duration spacing basis is_compiled first_spacings first_peak first_edges least_tail"
    " attempt tolerance_factor avoids_resonance earlier_error step time frames is_continued "
    "time_step unchecked_steps time_steps tail error highest_edge lost_at wall_at obstacles "
    "failure step_growth looser_tolerance hidden distance aliased has_hidden_structure comoving masses followed_axes "
    "longest_leg may_follow has_met_wall norm layer reflects rungs observables_error initial_basis",
    "EnsembleProgress": "identity basis shot_basis time_step shift aliasing beyond_cutoff mean_field step attempt "
    "judged failure names done frames shot_time round interval steps_in_interval coarse_steps round_frames",
    "Comoving": "shifts scales velocities scale_rates accelerations scale_accelerations",
}


def stored_fields(kind):
    if kind in (Basis, DescentFields):
        return {}
    if not is_dataclass(kind) and not hasattr(kind, "_fields"):
        return {name: fields for inner in get_args(kind) for name, fields in stored_fields(inner).items()}
    kinds = get_type_hints(kind)
    return {kind.__name__: " ".join(kinds)} | stored_fields(tuple[*kinds.values()])


def test_no_stored_field_has_changed_its_name_or_its_place():
    assert stored_fields(RunState | ModeProgress | MotionProgress | EnsembleProgress) == STORED


def test_progress_reads_back_with_its_types():
    basis = Basis(box([[-1, 2.5]], [True]), [9])
    progress = MotionProgress("a", 1.0, 0.1, basis, False, [0.5], np.float64(2), [[0.0, 1e-300]], obstacles={"b": 0.3})
    progress.failure = Failure.COLLAPSED
    read = codec.decode(MotionProgress, codec.encode(progress))
    assert read == progress and read.failure is Failure.COLLAPSED and read.time_step == np.inf
