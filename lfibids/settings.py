"""The choices that shape a fit. They are passed down explicitly; nothing here is global."""

from dataclasses import dataclass, field
from pathlib import Path

from lfibids.errors import UsageError

# The models are named here as well as in `physics.models`, so that --help need not import them.
MODEL_NAMES = ("smwatson", "smdelta")
NOISE_ESTIMATORS = ("residual", "b0")
NOISE_MODELS = ("auto", "gaussian", "rician")
DENOISED_CHOICES = ("auto", "yes", "no")

# A highest density region (HDR) needs this many samples outside it: one for each tail.
FEWEST_SAMPLES_OUTSIDE_HDR = 2
# In samples. 1 - 0.9 is a little under 0.1 in floating point, which must not refuse enough of them.
_SAMPLE_COUNT_ROUNDING = 0.001
# A probability. A region that holds less than this is too small to be meant as an interval.
_LOWEST_HDR_LEVEL = 0.05
# Posterior samples of a voxel. The fewest resolve a 95% HDR, and the most bound time and memory.
SAMPLES_RANGE = (40, 10_000)
# Bootstrap replicates of a voxel. A dispersion needs two, and the most bounds the time.
_MIN_BOOTSTRAP = 2
MAX_BOOTSTRAP = 10_000
# Replicates when no number is asked for. The default model stops earlier where a voxel allows it.
USUAL_BOOTSTRAP = 100
_MAX_SEED = 2**32 - 1  # seeds are unsigned 32-bit integers
# In s/mm². Scanners often give their unweighted volumes a small b-value in place of 0.
B0_THRESHOLD = 100.0
# The template of an atlas that names none.
ATLAS_SPACE = "MNI152NLin2009cAsym"


@dataclass(frozen=True)
class Method:
    """How the posterior is sampled and summarised.

    Attributes
    ----------
    samples : int
        Posterior samples of each voxel.
    bootstrap : int or None
        Bootstrap replicates of each voxel's fibers. 0 skips the bootstrap, and None takes as many
        as each voxel needs, up to `USUAL_BOOTSTRAP`.
    hdr_level : float
        The probability in each highest density region, as a fraction.
    seed : int
        The seed of the samples and of the bootstrap.
    """

    samples: int = 500
    bootstrap: int | None = None
    hdr_level: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        fewest_samples, most_samples = SAMPLES_RANGE
        if not fewest_samples <= self.samples <= most_samples:
            raise UsageError(f"samples must be from {fewest_samples} to {most_samples}")
        if self.bootstrap and not (_MIN_BOOTSTRAP <= self.bootstrap <= MAX_BOOTSTRAP):
            raise UsageError(
                f"bootstrap must be 0, to skip it, or from {_MIN_BOOTSTRAP} to {MAX_BOOTSTRAP}"
            )
        if not _LOWEST_HDR_LEVEL <= self.hdr_level < 1:
            raise UsageError(
                f"the HDR level is a probability from {_LOWEST_HDR_LEVEL} to below 1, such as 0.95"
            )
        share_outside = 1 - self.hdr_level
        if share_outside * self.samples < FEWEST_SAMPLES_OUTSIDE_HDR - _SAMPLE_COUNT_ROUNDING:
            raise UsageError(
                f"{self.samples} samples cannot resolve an HDR level of {self.hdr_level}. "
                f"Use at least {FEWEST_SAMPLES_OUTSIDE_HDR / share_outside:.0f}"
            )
        if not 0 <= self.seed <= _MAX_SEED:
            raise UsageError(f"the random seed must be from 0 to {_MAX_SEED}")


@dataclass(frozen=True)
class Selection:
    """Which volumes are used, and how their gradient table is read.

    Attributes
    ----------
    b0_threshold : float
        The highest b-value that counts as b=0, in s/mm².
    shells : tuple of float
        The b-values of the shells to use beside b=0, in s/mm². If there are none, all are used.
    bvalue_scaling : {"auto", "yes", "no"}
        Whether b-values are multiplied by their vectors' squared lengths. "auto" raises an error
        where that is in doubt.
    """

    b0_threshold: float = B0_THRESHOLD
    shells: tuple[float, ...] = ()
    bvalue_scaling: str = "auto"


@dataclass(frozen=True)
class Noise:
    """How noise and damaged data are dealt with.

    Attributes
    ----------
    sigma : float, Path or None
        The noise's standard deviation in image units, as a number or an image. If it is None,
        `estimator` finds it.
    estimator : {"residual", "b0"}
        A map of σ from the weighted volumes' residuals, or one value from the b=0 volumes.
    model : {"auto", "gaussian", "rician"}
        The noise's distribution. "auto" picks it from the data.
    denoise : {"none", "mppca"}
        How the series is denoised before it is fitted.
    repair : bool
        Whether changes of gain, and blank or outlying volumes and slices, are mended. Otherwise
        they only get a warning.
    denoised : {"auto", "yes", "no"}
        Whether the input was already denoised.
    """

    sigma: float | Path | None = None
    estimator: str = "residual"
    model: str = "auto"
    denoise: str = "none"
    repair: bool = True
    denoised: str = "auto"


@dataclass(frozen=True)
class Training:
    """Which networks are used, and where they are kept.

    Attributes
    ----------
    model : str
        The signal model, one of `MODEL_NAMES`.
    prior : Path or None
        A TOML file of parameter ranges, or None for the model's default prior.
    folders : tuple of Path
        The folders that are searched for trained networks. New ones go to the first that can be
        written to.
    effort : float or None
        The length of training for this protocol, as a multiple of the usual length. If it is None,
        networks are trained only where no stored or shipped ones serve.
    revision : int or None
        The model's revision, or None for the latest.
    """

    model: str = MODEL_NAMES[0]
    prior: Path | None = None
    folders: tuple[Path, ...] = ()
    effort: float | None = None
    revision: int | None = None


@dataclass(frozen=True)
class Space:
    """A template that maps are resampled to.

    Attributes
    ----------
    name : str
        TemplateFlow's name, with any cohort after a plus sign, as in "MNIInfant+1".
    resolution : int
        TemplateFlow's `res` index. It is a label, and not a length in mm.
    template : Path or None
        The image that gives the grid. It is None where that depends on each scan's cohort.
    """

    name: str
    resolution: int
    template: Path | None


@dataclass(frozen=True)
class Atlas:
    """Bundles in the space of a template.

    Attributes
    ----------
    name : str
        The atlas's name.
    files : tuple of Path
        The bundles' streamline files.
    space : str
        TemplateFlow's name of the template that the streamlines are in.
    other_files : tuple of Path
        Those of the bundles that were not chosen. They too help to place the atlas.
    """

    name: str
    files: tuple[Path, ...]
    space: str
    other_files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Outputs:
    """What is written beside the maps.

    Attributes
    ----------
    save_odf : bool
        Whether the ODF's spherical harmonics are written.
    save_samples : bool
        Whether every posterior sample is written.
    spaces : tuple of Space
        The templates in which the voxel-level maps are also written.
    tracts : tuple of Path
        Files or folders of the subjects' own bundles, to profile.
    max_streamlines : int
        The most streamlines that are used of each bundle.
    tractography : bool
        Whether the whole brain is tracked.
    atlas : Atlas or None
        Bundles to profile in every subject.
    bundles : tuple of str
        Patterns, such as "AF_*", of the names of the bundles to keep. If there are none, all are
        kept.
    """

    save_odf: bool = False
    save_samples: bool = False
    spaces: tuple[Space, ...] = ()
    tracts: tuple[Path, ...] = ()
    max_streamlines: int = 300
    tractography: bool = False
    atlas: Atlas | None = None
    bundles: tuple[str, ...] = ()


@dataclass(frozen=True)
class Settings:
    """Everything that the fit of one scan depends on, and what it may use of the machine.

    Attributes
    ----------
    method : Method
        How the posterior is sampled and summarised.
    selection : Selection
        Which volumes are used.
    noise : Noise
        How noise and damaged data are dealt with.
    training : Training
        Which networks are used.
    outputs : Outputs
        What is written beside the maps.
    threads : int
        The threads that one scan may use.
    device : str
        Where torch runs the networks, such as "cpu" or "cuda".
    """

    method: Method = field(default_factory=Method)
    selection: Selection = field(default_factory=Selection)
    noise: Noise = field(default_factory=Noise)
    training: Training = field(default_factory=Training)
    outputs: Outputs = field(default_factory=Outputs)
    threads: int = 1
    device: str = "cpu"
