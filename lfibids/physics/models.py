"""The models that can be asked for by name."""

from lfibids.errors import DataError, UsageError
from lfibids.physics.model import Model
from lfibids.physics.prior import Prior
from lfibids.physics.smbingham import SmBingham
from lfibids.physics.smdelta import SmDelta
from lfibids.physics.smwatson import SmWatson

# Each model's revisions, from the first.
MODELS: dict[str, tuple[type[Model], ...]] = {
    "smwatson": (SmWatson, SmBingham),
    "smdelta": (SmDelta,),
}


def get_model(
    name: str, prior: Prior | None = None, revision: int | None = None, *, relaxes: bool = False
) -> Model:
    """The latest revision, unless another is asked for. `relaxes` is for several echo times."""
    if name not in MODELS:
        raise UsageError(f"there is no model {name!r}. Choose from {', '.join(MODELS)}")
    revisions = {kind.revision: kind for kind in MODELS[name]}
    if revision is not None and revision not in revisions:
        raise UsageError(
            f"{name} has no revision {revision!r}. Choose from {', '.join(map(str, revisions))}"
        )
    kind, prior = revisions[revision or max(revisions)], prior or Prior()
    if not relaxes:
        return kind(prior)
    if kind is not SmBingham:
        raise DataError(
            f"the volumes have several echo times, and revision {kind.revision} of {name} has no "
            "T2. Use the default model, or fit one echo time"
        )
    return SmBingham(prior, relaxes=True)
