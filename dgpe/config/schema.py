"""Every config key, with its type, range, default and meaning. `docs/config.md` is generated from this file."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, field_validator

from dgpe.config.messages import explain
from dgpe.config.objects import AS_IT_IS, OR_ARRAY, OR_RUN
from dgpe.config.text import plain
from dgpe.errors import InputError
from dgpe.limits import FEWEST_SAMPLES, HIGHEST_SEED, MAX_DIMENSION, MOST_SAMPLES


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return plain(value) if isinstance(value, str) else value


def _array(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _complex_matrix(value: object) -> object:
    """Complex entries become text, which a stored config can hold."""
    value = _array(value)
    if isinstance(value, list | tuple):
        return [_complex_matrix(entry) for entry in value]
    return f"{value.real!r} + {value.imag!r}*i" if isinstance(value, complex) else value


def _formulas(value: object) -> object:
    """A number is a formula too."""
    if isinstance(value, list | tuple):
        return [_formulas(entry) for entry in value]
    is_number = isinstance(value, int | float | complex) and not isinstance(value, bool)
    return str(_complex_matrix(value)) if is_number else value


def _plain_data(value: object) -> object:
    """Arrays and tuples become lists, which a stored config can hold. A table of V is kept in a file instead."""
    if isinstance(value, dict):
        return {key: entry if key == "table" else _plain_data(entry) for key, entry in value.items()}
    value = _array(value)
    return [_plain_data(entry) for entry in value] if isinstance(value, list | tuple) else value


def _in_time(value: object) -> object:
    return _complex_matrix(_plain_data(value))


def _tables(value: object) -> object:
    """One table may stand for a list of one."""
    return [value] if isinstance(value, dict) else value


Real = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Vector = Annotated[list[Real], BeforeValidator(_array)]
Matrix = Annotated[list[Vector], BeforeValidator(_array)]
Quantity = Annotated[Real | str, Field(union_mode="left_to_right")]  # a number, or text such as "50 Hz"
Formulas = Annotated[str | list[str] | None, BeforeValidator(_formulas)]  # one for all components, or one for each
FirstState = Annotated[Formulas, OR_ARRAY, AS_IT_IS]
HermitianMatrix = Annotated[str | list[list[Quantity]], BeforeValidator(_complex_matrix)]
# A number, a quantity, a formula or a ramp. Several components may have one each.
Changing = Annotated[Real | str | dict[str, Any], Field(union_mode="left_to_right"), BeforeValidator(_in_time)]
ChangingForEach = Annotated[Changing | list[Changing] | None, BeforeValidator(_in_time)]
Boundary = Literal["dirichlet", "periodic"]


def _key(default: Any, meaning: str, *, derived: str = "", **bounds: Any) -> Any:
    """A config key. If `derived` is given, it describes the rule that replaces `default` when the key is unset."""
    return Field(default, description=meaning, json_schema_extra={"derived": derived}, **bounds)


class Section(BaseModel):
    """A table of the config. It is frozen, refuses unknown keys, and takes its choices in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _choices_in_any_case(cls, value: Any, info: ValidationInfo) -> Any:
        if "Literal" not in str(cls.model_fields[str(info.field_name)].annotation):
            return value
        if isinstance(value, list | tuple):
            return [cls._choices_in_any_case(word, info) for word in value]
        return value.strip().lower() if isinstance(value, str) else value


class PotentialSource(Section):
    """`[problem.potential]`, in place of a formula. Give one of `quadratic`, `table` and `function`."""

    quadratic: Matrix | str | None = _key(None, "The symmetric matrix A of V = ½ rᵀAr, or a .npy or CSV file with it.")
    table: Annotated[str | None, OR_ARRAY, AS_IT_IS] = _key(
        None, "V on a grid, for d ≤ 3: a .npy, .npz, HDF5, MATLAB or CSV file or, from Python, an array."
    )
    interpolation: Literal["cubic", "nearest"] | None = _key(
        None, "Of a table: `cubic`, or `nearest` for values that are constant on cells.", derived="`cubic`"
    )
    function: str | None = _key(None, "`file.py:name`: a JAX function of one point, or of one coordinate per axis.")


class UnitSettings(Section):
    """The units of formulas, tables, functions and bare bounds, in a problem with laboratory quantities."""

    length: str | None = _key(None, "Such as `um` or `m`.", derived="the solver's")
    energy: str | None = _key(None, "Such as `Hz` (E/h), `kHz`, `nK` or `J`.", derived="the solver's")
    time: str | None = _key(None, "Of `t` and of bare times under `[evolution]`, such as `ms`.", derived="the solver's")


class MixtureSettings(Section):
    """Several components. A matrix `beta` sets their number."""

    populations: Vector | None = _key(None, "∫ρⱼ, each held fixed. They are scaled to sum to 1.", derived="equal")
    masses: Vector | None = _key(None, "mⱼ in the kinetic terms ∫\\|∇ψⱼ\\|²/2mⱼ.", derived="1")
    rabi: Quantity | None = _key(
        None, "Ω_R in (Ω_R/2)σₓ. Only the total population is then fixed, unless it is 0 and `populations` are given."
    )
    detuning: Quantity | None = _key(None, "δ in (δ/2)σ_z.")
    spin_orbit: Quantity | None = _key(None, "k₀ in −k₀σ_z pₓ.")


class CouplingSettings(Section):
    """Any number of these, each in double brackets: ⟨f M⟩ or, with `momentum`, ⟨½(f p + p f) M⟩."""

    matrix: HermitianMatrix = _key(
        ...,
        'M: `sigma_x`, `sigma_y`, `sigma_z`, `F_x`, `F_y`, `F_z`, or a Hermitian matrix with entries such as `"-i"`.',
    )
    strength: Quantity = _key(..., "f: a number, a quantity or a formula.")
    momentum: str | None = _key(None, "The axis of p = −i∂.")


class SpinorSettings(Section):
    """A gas of spin F, with components m = +F, …, −F."""

    spin: Whole = _key(1, "F: 1 or 2.", ge=1, le=2)
    beta: Real | None = _key(None, "β_s in (β_s/2)∫\\|F\\|².")
    singlet: Real | None = _key(None, "β_p in (β_p/2)∫\\|A\\|², for spin 2.")
    scattering_lengths: list[str] | None = _key(
        None, "`[a₀, a₂]`, or `[a₀, a₂, a₄]` for spin 2, in laboratory units, in place of each β."
    )
    magnetization: Real | None = _key(None, "∫Σ mρₘ, held fixed.", derived="free", ge=-2, le=2)
    quadratic_zeeman: Quantity | None = _key(None, "q in q∫Σ m²ρₘ.")


class DipolarSettings(Section):
    """The dipole-dipole interaction. In 1D and 2D it needs laboratory units."""

    strength: Real | Matrix | None = _key(
        None, "λ in ½λ∫ρ (U∗ρ), where U's transform is 3cos²θ − 1; or a symmetric matrix for a mixture."
    )
    length: str | list[str] | None = _key(
        None, "a_dd, in laboratory units: λ = 4πN a_dd. Or one per component.", derived="that of Cr, Dy or Er"
    )
    axis: Vector = _key([0.0, 0.0, 1.0], "The direction of the dipoles.")


OnePotential = str | Real | PotentialSource | Callable[..., Any]


class ProblemSettings(Section):
    """The equation. Give `beta`, or the laboratory quantities from `species` on."""

    dimension: Whole = _key(..., "The number of axes, d.", ge=1, le=MAX_DIMENSION)
    particles: Whole | None = _key(
        None, "N identical bosons, [solved exactly](bosons.md). All other keys then describe one atom.", ge=1
    )
    beta: Real | Matrix | None = _key(None, "The interaction strength β, or a symmetric matrix for a mixture.")
    potential: OnePotential | list[OnePotential] | None = _key(
        None, "A formula, a `[problem.potential]` table or, from Python, a JAX function; or one per component."
    )
    constants: dict[str, Quantity] = _key({}, 'Named numbers for formulas, or quantities such as `"1064 nm"`.')
    domain: Annotated[list[Any] | None, BeforeValidator(_array)] = _key(
        None, '`[lower, upper]`, or one such pair per axis. A bound may be a formula such as `"2*pi"`.'
    )
    boundary: Boundary | list[Boundary] = _key("dirichlet", "`dirichlet` (hard walls) or `periodic`, or one per axis.")
    rotation: Quantity | list[Quantity] | None = _key(None, "Ω in −Ω⟨L_z⟩, or one per plane (x1, x2), (x3, x4), …")
    local_energy: str | None = _key(
        None, "f in ∫f: a formula in `rho`, in `rho1`, `rho2`, … and in the coordinates, in the solver's units."
    )
    pair_potential: Quantity | None = _key(None, "U in ½∫∫ρUρ: a formula in `r`, the distance between two atoms.")
    vector_potential: Annotated[list[Quantity] | None, BeforeValidator(_array)] = _key(
        None, "A in the kinetic term ∫\\|(−i∇ − A)ψ\\|²/2m: a formula or a wavenumber for each axis."
    )
    level: Whole | None = _key(
        None, "k, for [that level](levels.md) in place of the ground state, which is 0.", ge=0, le=100_000
    )
    odd: list[str] | str | None = _key(None, 'Axes along which ψ changes sign, such as `["x"]`.')
    winding: Whole | None = _key(None, "m, for ψ = exp(imθ) times a real function.", ge=-1000, le=1000)
    projection: Matrix | None = _key(None, "P, k rows of d: the kinetic term is ½∫\\|P∇ψ\\|² on a torus.")
    species: str | list[str] | None = _key(None, "An isotope such as `Rb-87`, or one per component.")
    mass: str | list[str] | None = _key(None, 'The atom\'s mass, such as `"86.909 u"`, in place of `species`.')
    atoms: Annotated[Real, Field(gt=0)] | Vector | None = _key(None, "The number of atoms, or one per component.")
    scattering_length: str | list[list[str]] | None = _key(
        None, 'Such as `"100.4 a0"` for all pairs, or a symmetric matrix.'
    )
    trap_frequencies: list[str] | list[list[str]] | None = _key(
        None, 'Three, such as `"50 Hz"`, or three per component. Hz means ω/2π.'
    )
    lhy: bool | None = _key(None, "Add the Lee-Huang-Yang energy, for d = 3 and one or two components.")
    units: UnitSettings | None = _key(None, "")
    mixture: MixtureSettings | None = _key(None, "")
    coupling: Annotated[list[CouplingSettings] | None, BeforeValidator(_tables)] = _key(None, "")
    spinor: SpinorSettings | None = _key(None, "")
    dipolar: DipolarSettings | None = _key(None, "")

    @property
    def sources(self) -> list[OnePotential]:
        """The potentials as given: none, one for all components, or one each."""
        if self.potential is None:
            return []
        return self.potential if isinstance(self.potential, list) else [self.potential]


class Scales(Section):
    """The size and the shape of the cloud, as estimated from V before training. Set a key to overrule it."""

    center: Vector = _key([], "The centre of the first envelope.", derived="from V")
    covariance: Matrix = _key([], "The covariance of the first envelope's density.", derived="from V")
    wavevectors: Matrix = _key([], "Wavevectors of the potential, used as Fourier features.", derived="from V")
    potential_floor: Real = _key(0.0, "The least value of V; energies are handled relative to it.", derived="from V")
    energy: Real = _key(1.0, "An estimate of μ above that floor: the solver's unit.", derived="from V", gt=0)


class AnsatzSettings(Section):
    """The network. It cannot change on resume."""

    kind: Literal["graph", "dense"] | None = _key(
        None,
        "A small network at each node of V's graph, or one of all axes. The keys from `pursuit` on need `dense`.",
        derived="[by the problem](method.md#the-ansatz)",
    )
    width: Whole = _key(
        32, "Units in each hidden layer.", derived="12 for a `graph` of atoms, 18 for another, else 32", ge=1, le=4096
    )
    depth: Whole = _key(3, "Hidden layers.", derived="2 for `graph`, else 3", ge=1, le=32)
    module: Annotated[Any, AS_IT_IS] = _key(
        None, "From Python, [a Flax module](python.md#your-own-network) in place of the hidden layers."
    )
    pursuit: bool | None = _key(
        None, "For d > 3, first look for the coordinates that ψ depends on, by projection pursuit.", derived="`true`"
    )
    coordinates: bool = _key(True, "Feed the coordinates in beside the Fourier features.")
    fourier: Literal["trainable", "fixed", "none"] = _key(
        "trainable", "The Fourier features.", derived="`trainable` for d ≤ 3 or a lattice, else `none`"
    )
    fourier_features: Whole = _key(
        16, "Frequencies: `scales.wavevectors`, then random ones.", derived="from the spectrum", ge=1, le=4096
    )
    fourier_bandwidth: Real = _key(
        1.0, "σ of the random frequencies, in cycles per unit length.", derived="from the cloud's size", gt=0
    )
    overtones: Whole = _key(
        0, "Multiples of each frequency in a linear term of log ψ.", derived="7 for a lattice with d > 3", ge=0, le=16
    )
    profiles: Whole = _key(
        0,
        "The flexibility of a learned function of each axis with walls, and of as many trained directions.",
        derived="12 where V has more structure than projection pursuit can learn",
        ge=0,
        le=64,
    )
    quadratic_features: Whole = _key(8, "Learned sums of the squared envelope coordinates.", ge=0, le=1024)
    shortcut: bool = _key(True, "Add a linear function of the inputs to log ψ.")
    wall: Literal["trainable", "fixed"] = _key("trainable", "The steepness of the factor that vanishes on the walls.")


class SamplingSettings(Section):
    """The walkers."""

    walkers: Whole = _key(
        2048, "In total, over all devices.", derived="by dimension; 16384 for each GPU", ge=16, le=2**30
    )
    method: Literal["metropolis", "hmc"] = _key(
        "metropolis", "Random steps, or Hamiltonian Monte Carlo (HMC).", derived="`hmc` for d > 3"
    )
    sweeps: Whole = _key(3, "Local moves per step.", derived="3 for `metropolis`, 1 for `hmc`", ge=1, le=10_000)
    leapfrog_steps: Whole = _key(4, "Per HMC move.", ge=1, le=1000)
    jumps: bool = _key(True, "Also try a long jump, so that walkers change wells.")
    burn_in: Whole = _key(5, "Steps of sampling alone, before training.", ge=1, le=10**6)
    tempering: Real = _key(
        1.0, "Walkers follow the density to this power.", derived="by dimension; lower for a level", gt=0, le=1
    )
    core_weight: Real = _key(
        0.0, "Walkers added in the dense core, per other walker.", derived="0.5 for d > 8 and β ≠ 0", ge=0, le=100
    )


class NormalizationSettings(Section):
    """The integral Z = ∫ψ² during training."""

    method: Literal["adis", "grid"] = _key("adis", "Adaptive defensive importance sampling (ADIS), or a grid (d ≤ 3).")
    samples: Whole = _key(
        8192,
        "Points per step, over all devices.",
        derived="8192; 32768 for each GPU, or for a level with interactions",
        ge=16,
        le=2**30,
    )
    alpha: Real = _key(0.8, "The share of the Gaussians in the ADIS proposal; the rest is uniform.", ge=0, le=1)
    components: Whole = _key(1, "Gaussians in the proposal.", derived="8 for d ≤ 3 or several wells", ge=1, le=64)


class OptimizerSettings(Section):
    """The parameter update."""

    method: Literal["sobolev", "sr", "adam"] = _key(
        "sobolev", "Sobolev natural gradient, stochastic reconfiguration, or Adam."
    )
    metric: Literal["curvature", "energy"] = _key("curvature", "The Sobolev product; `energy` is the paper's.")
    schedule: Literal["adaptive", "paper"] = _key("adaptive", "The rule for step size and damping.")
    step_size: Real = _key(
        0.25,
        "τ, or Adam's learning rate. The default optimiser starts at twice τ.",
        derived="by method; down to half for a `graph` of many nodes",
        gt=0,
    )
    damping: Real = _key(
        1.0,
        "The damping over the smoothed residual, in units of `scales.energy`.",
        derived="4/d, from 0.15 to 2; 0.15 for `paper`; 0.5 to 1 for `graph`",
        gt=0,
    )
    momentum: Real = _key(0.8, "The share of the last direction that the next solve starts from.", ge=0, lt=1)
    max_change: Real = _key(0.3, "The most that a step may change log ψ, as a standard deviation.", gt=0)
    gram: Literal["auto", "implicit", "explicit", "dense", "walkers"] = _key(
        "implicit",
        "Store nothing, J and K, the Gram matrix of the parameters, or that of the walkers. `auto` takes the quickest.",
        derived="`auto`, unless a key below is set",
    )
    preconditioner: Literal["nystrom", "block_jacobi", "none"] = _key(
        "nystrom", "For the preconditioned conjugate gradients (PCG) that find the direction."
    )
    nystrom_rank: Whole = _key(128, "Columns of the Nyström sketch.", ge=1, le=8192)
    refresh_every: Whole = _key(
        6, "Steps between rebuilds of the preconditioner. Nyström skips them while they would not pay.", ge=1, le=10**9
    )
    pcg_iterations: Whole = _key(30, "The most per step.", ge=1, le=100_000)
    pcg_tolerance: Real = _key(0.05, "PCG stops when its residual has fallen by this factor.", ge=0, lt=1)


class EvaluationSettings(Section):
    """The measurement at frozen parameters."""

    samples: Whole = _key(
        2**21,
        "Integration points, over all devices. A run takes more if its goal needs them.",
        derived="2¹⁵ in 1D, 2¹⁷ or 2¹⁸ in 2D, else 2¹⁹ or 2²⁰",
        ge=FEWEST_SAMPLES,
        le=MOST_SAMPLES,
    )


class RunSettings(Section):
    """The engine, its initial state, limits and checkpoints."""

    engine: Literal["network", "grid"] | None = _key(
        None, "`network` or `grid`.", derived="`grid` for d ≤ 3 with more than `potential` and a number `beta`"
    )
    guess: FirstState = _key(
        None, "ψ to start from: a formula or a number, one per component, an exported file or, from Python, an array."
    )
    starts: Whole | None = _key(
        None,
        "The number of initial states that the grid relaxes, where there may be several minima.",
        derived="until no more are likely to help",
        ge=1,
    )
    seed: Whole = _key(0, "Seeds every random choice.", ge=0, le=HIGHEST_SEED)
    max_steps: Whole = _key(
        400,
        "The search for the state stops here at the latest. For a plain trap it binds the grid only with `engine`.",
        derived="by engine, method, network and level; ten times that with `accuracy`",
        ge=0,
        le=2**31 - 1,
    )
    tolerance: Real = _key(
        0.0,
        "On the network's residual; 0 never stops early. For d > 3 a run also converges once the relative error of its "
        "energy is below 20 times this over `scales.energy`².",
        derived="from `scales.energy`",
        ge=0,
    )
    accuracy: Real | None = _key(
        None,
        "The energy's relative error to reach, on either engine. The run takes the work that this needs.",
        ge=1e-13,
        le=0.1,
    )
    precision: Literal["float32", "float64"] = _key("float32", "Of the network. V and all statistics are in float64.")
    checkpoint_every: Whole = _key(100, "Steps between checkpoints.", derived="100; 100,000 on the grid", ge=1)
    checkpoint_seconds: Real = _key(
        600.0, "The longest time between checkpoints.", derived="600; 120 on the grid", gt=0
    )
    keep_checkpoints: Whole = _key(3, "How many are kept.", ge=2)
    max_seconds: Real | None = _key(None, "Checkpoint and stop before this much wall time has passed.", gt=0)
    start_from: Annotated[str | None, OR_RUN, AS_IT_IS] = _key(
        None, "A run directory or, from Python, a solution, whose state is the starting point."
    )


class RefineSettings(Section):
    """The grid engine."""

    tolerance: Real = _key(
        1e-9,
        "The grid grows until the energy's relative error is below this.",
        derived="as in the table above, or a tenth of `run.accuracy`",
        ge=1e-13,
        le=0.01,
    )
    max_points: Whole = _key(2**23, "The largest grid tried.", derived="2²³; less where V has jumps", ge=64, le=2**32)


class ModesSettings(Section):
    """The Bogoliubov modes, for `dgpe modes` and `dgpe sweep`."""

    count: Whole = _key(10, "The number of modes of lowest \\|Re ω\\|.", ge=1, le=10**6)
    tolerance: Real = _key(
        1e-6, "Their error, over the highest of them or the solver's unit, whichever is less.", ge=1e-10, le=0.1
    )


class NoiseSettings(Section):
    """[Thermal or quantum noise](open-systems.md#noise). The results are then means over trajectories."""

    temperature: Changing | None = _key(None, "T, as an energy. It needs `damping` and `chemical_potential`.")
    quantum: bool = _key(False, "Give each wave half a quantum of noise, as in the truncated Wigner method.")
    cutoff: Quantity = _key(..., "The highest kinetic energy of a wave. The results depend on it.")
    atoms: Real | None = _key(None, "N, for which ∫ρ = 1 stands.", derived="`problem.atoms`", gt=0)
    trajectories: Whole = _key(100, "Their number. A finished run can be given more.", ge=1, le=10**9)


class EvolutionSettings(Section):
    """The motion in real time, for `dgpe evolve` and `dgpe sweep`."""

    duration: Quantity = _key(..., 'A number, a formula such as `"2*pi"`, or a quantity such as `"50 ms"`.')
    frames: Whole = _key(100, "The number of evenly spaced times that are recorded, besides 0.", ge=1, le=10**6)
    tolerance: Real | None = _key(
        None,
        "The error of the density at the end, as a share of its peak.",
        derived="1e-5; [more](evolution.md#edges) if V or the first state has an edge",
        ge=1e-10,
        le=0.1,
    )
    imprint: Formulas = _key(None, "A formula that multiplies the first state, or one per component.")
    initial: FirstState = _key(
        None, "The first state, in place of the ground state: formulas, a file or an array, as for `run.guess`."
    )
    changes: Annotated[dict[str, Any], BeforeValidator(_plain_data)] = _key(
        {}, "What differs from `[problem]` once the clock starts, under the same keys. Numbers may depend on `t`."
    )
    loss: ChangingForEach = _key(
        None, "Γ, at which [the density falls](open-systems.md): a formula in `rho`, the coordinates and `t`."
    )
    lifetime: str | list[str] | None = _key(None, 'τ in dn/dt = −n/τ, such as `"20 s"`.')
    two_body_loss: str | list[str] | None = _key(None, 'K₂ in dn/dt = −K₂n², such as `"1e-14 cm^3/s"`.')
    three_body_loss: str | list[str] | None = _key(None, 'K₃ in dn/dt = −K₃n³, such as `"6e-30 cm^6/s"`.')
    pump: ChangingForEach = _key(None, "F, which is added to ∂ψ/∂t: a complex formula in the coordinates and `t`.")
    damping: Changing | None = _key(None, "γ in −(i + γ)(δE/δψ̄ − μψ): a number, a formula in `t`, or a ramp.")
    chemical_potential: ChangingForEach = _key(None, "μ there.", derived="such that the damping keeps the atoms")
    absorb: bool = _key(False, "Let atoms out through the walls of `problem.domain`.")
    noise: NoiseSettings | None = _key(None, "")


class ObservableSettings(Section):
    """Each key is a name of your choice. Its value is a formula, or an inline table with the keys below."""

    formula: Annotated[str | Callable[..., Any] | None, BeforeValidator(_formulas)] = _key(
        None,
        "f in ⟨ψ\\|f M\\|ψ⟩: a formula in the coordinates, `rho` and `t`, or in `kx`, `ky`, `kz` and `t`. From Python, "
        "also a JAX function of the position, or of that and the time.",
        derived="1",
    )
    matrix: HermitianMatrix | None = _key(None, "M, as for a coupling.", derived="the identity")
    overlap: FirstState = _key(None, "φ in \\|⟨φ\\|ψ⟩\\|²: `initial`, or a state as for `run.guess`.")


OneObservable = Annotated[str | ObservableSettings | Callable[..., Any], BeforeValidator(_formulas)]


class Config(Section):
    """All settings of a run, checked for their types and ranges. It cannot be changed.

    Wherever a config is taken, a plain dict of the same sections serves too.

    Args:
        **sections (dict): `problem`, and any of the other sections of a TOML file, each as a dict of its keys.

    Raises:
        InputError: A key is unknown or missing, or a value is out of range.

    Examples:
        >>> config = dgpe.Config(problem={"dimension": 2, "beta": 100, "potential": "r^2/2", "domain": [-8, 8]})
        >>> config.problem.beta, config.run.seed
        (100.0, 0)
    """

    problem: ProblemSettings
    scales: Scales = Scales()
    ansatz: AnsatzSettings = AnsatzSettings()
    sampling: SamplingSettings = SamplingSettings()
    normalization: NormalizationSettings = NormalizationSettings()
    optimizer: OptimizerSettings = OptimizerSettings()
    evaluation: EvaluationSettings = EvaluationSettings()
    run: RunSettings = RunSettings()
    refine: RefineSettings = RefineSettings()
    modes: ModesSettings | None = None
    evolution: EvolutionSettings | None = None
    observables: dict[str, OneObservable] | None = None

    def __init__(self, /, **sections: Any) -> None:
        try:
            super().__init__(**sections)
        except ValidationError as error:
            raise InputError(explain(error, known_keys())) from None


def _kinds_in(annotation: object) -> list[object]:
    return [annotation, *(kind for member in get_args(annotation) for kind in _kinds_in(member))]


def sections(model: type[Section] = Config, prefix: str = "") -> dict[str, type[Section]]:
    """Collect every section, by its dotted name."""
    by_name: dict[str, type[Section]] = {}
    for name, field in model.model_fields.items():
        for kind in _kinds_in(field.annotation):
            if isinstance(kind, type) and issubclass(kind, Section):
                by_name |= {prefix + name: kind} | sections(kind, f"{prefix}{name}.")
    return by_name


def known_keys() -> list[str]:
    """List the dotted name of every section and key."""
    return [*Config.model_fields, *(f"{name}.{key}" for name, kind in sections().items() for key in kind.model_fields)]
