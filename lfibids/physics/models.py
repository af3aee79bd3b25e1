"""The models that can be asked for by name.

| name       | revision       | class            | each fiber's axons |
| ---------- | -------------- | ---------------- | ------------------ |
| `smwatson` | 3, the default | `SmBinghamWider` | a Bingham density  |
| `smwatson` | 2              | `SmBingham`      | a Bingham density  |
| `smwatson` | 1              | `SmWatson`       | a Watson density   |
| `smdelta`  | 1              | `SmDelta`        | parallel           |

So the default model is a Bingham model, despite its name. Names and revisions are stored with
networks and derivatives, and cannot change.
"""

from lfibids.errors import DataError, UsageError
from lfibids.physics.model import Model
from lfibids.physics.prior import Prior
from lfibids.physics.smbingham import SmBingham, SmBinghamWider
from lfibids.physics.smdelta import SmDelta
from lfibids.physics.smwatson import SmWatson

# Each model's revisions, from the first.
MODELS: dict[str, tuple[type[Model], ...]] = {
    "smwatson": (SmWatson, SmBingham, SmBinghamWider),
    "smdelta": (SmDelta,),
}


def get_model(
    name: str, prior: Prior | None = None, revision: int | None = None, *, relaxes: bool = False
) -> Model:
    """The model of this name, by default in its latest revision and with the default prior.

    `relaxes` gives each compartment a T2, for a protocol with several echo times.
    """
    if name not in MODELS:
        raise UsageError(f"there is no model {name!r}. Choose from {', '.join(MODELS)}")
    revisions = {model_class.revision: model_class for model_class in MODELS[name]}
    if revision is not None and revision not in revisions:
        raise UsageError(
            f"{name} has no revision {revision!r}. Choose from {', '.join(map(str, revisions))}"
        )
    model_class = revisions[revision or max(revisions)]
    prior = prior or Prior()
    if not relaxes:
        return model_class(prior)
    if not issubclass(model_class, SmBingham):
        raise DataError(
            f"the volumes have several echo times, and revision {model_class.revision} of {name} "
            "has no T2. Use the default model, or fit one echo time"
        )
    return model_class(prior, relaxes=True)
