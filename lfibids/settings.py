"""The choices that shape a fit. They are passed down explicitly; nothing here is global."""

from dataclasses import dataclass, field
from pathlib import Path

from lfibids.errors import UsageError

MODEL_NAMES = ("smwatson", "smdelta")
NOISE_ESTIMATORS = ("residual", "b0")
NOISE_MODELS = ("auto", "gaussian", "rician")
DENOISED = ("auto", "yes", "no")
SAMPLES_RANGE = (40, 10_000)
MAX_BOOTSTRAP = 10_000
USUAL_BOOTSTRAP = 100
B0_THRESHOLD = 100.0
ATLAS_SPACE = "MNI152NLin2009cAsym"


@dataclass(frozen=True)
class Method:
    """How the posterior is summarised."""

    samples: int = 500
    bootstrap: int | None = None  # as many as each voxel needs
    hdr_level: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        if not SAMPLES_RANGE[0] <= self.samples <= SAMPLES_RANGE[1]:
            raise UsageError("samples must be from {} to {}".format(*SAMPLES_RANGE))
        if self.bootstrap and not (2 <= self.bootstrap <= MAX_BOOTSTRAP):
            raise UsageError(f"bootstrap must be 0, to skip it, or from 2 to {MAX_BOOTSTRAP}")
        if not 0.05 <= self.hdr_level < 1:
            raise UsageError("the HDR level is a probability from 0.05 to below 1, such as 0.95")
        if (1 - self.hdr_level) * self.samples < 1.999:
            raise UsageError(
                f"{self.samples} samples cannot resolve an HDR level of {self.hdr_level}. "
                f"Use at least {2 / (1 - self.hdr_level):.0f}"
            )
        if not 0 <= self.seed < 2**32:
            raise UsageError(f"the random seed must be from 0 to {2**32 - 1}")


@dataclass(frozen=True)
class Selection:
    """Which volumes are used, and how their table is read. b-values are in s/mm²."""

    b0_threshold: float = B0_THRESHOLD
    shells: tuple[float, ...] = ()
    bvalue_scaling: str = "auto"


@dataclass(frozen=True)
class Noise:
    """`sigma` is a number or an image, in image units; with none, `estimator` finds it."""

    sigma: float | Path | None = None
    estimator: str = "residual"
    model: str = "auto"
    denoise: str = "none"
    repair: bool = True
    denoised: str = "auto"  # whether the input already was


@dataclass(frozen=True)
class Training:
    """Which networks are used, and the folders where they are kept."""

    model: str = MODEL_NAMES[0]
    prior: Path | None = None
    folders: tuple[Path, ...] = ()
    effort: float | None = None  # train only if need be
    revision: int | None = None  # the latest


@dataclass(frozen=True)
class Space:
    """A template, and the image that gives its grid. That is None where each scan has its
    cohort."""

    name: str
    resolution: int
    template: Path | None


@dataclass(frozen=True)
class Atlas:
    """Bundles in the space of a template."""

    name: str
    files: tuple[Path, ...]
    space: str


@dataclass(frozen=True)
class Outputs:
    """What is written beside the maps."""

    save_odf: bool = False
    save_samples: bool = False
    spaces: tuple[Space, ...] = ()
    tracts: tuple[Path, ...] = ()
    max_streamlines: int = 300
    tractography: bool = False
    atlas: Atlas | None = None
    bundles: tuple[str, ...] = ()  # patterns of the names to keep; else all


@dataclass(frozen=True)
class Settings:
    """Everything that the fit of one scan depends on, and what it may use of the machine."""

    method: Method = field(default_factory=Method)
    selection: Selection = field(default_factory=Selection)
    noise: Noise = field(default_factory=Noise)
    training: Training = field(default_factory=Training)
    outputs: Outputs = field(default_factory=Outputs)
    threads: int = 1
    device: str = "cpu"
