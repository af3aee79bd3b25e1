"""The models that can be asked for by name."""

from lfibids.errors import UsageError
from lfibids.physics.model import Model
from lfibids.physics.prior import Prior
from lfibids.physics.smdelta import SmDelta
from lfibids.physics.smwatson import SmWatson

MODELS: dict[str, type[Model]] = {"smwatson": SmWatson, "smdelta": SmDelta}


def get_model(name: str, prior: Prior | None = None) -> Model:
    if name not in MODELS:
        raise UsageError(f"there is no model {name!r}. Choose from {', '.join(MODELS)}")
    return MODELS[name](prior or Prior())
