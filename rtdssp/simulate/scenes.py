"""The scenes that ``simulate`` and ``demo`` offer by name."""

from typing import TYPE_CHECKING

from rtdssp.errors import UserError

if TYPE_CHECKING:
    from rtdssp.simulate.scene import Scene

SCENES = ("meg-vns", "meg-epilepsy", "msg-stim")


def make_scene(name: str, seconds: float | None = None, seed: int = 0) -> "Scene":
    """Simulate one of ``SCENES``."""
    if name == "meg-vns":
        from rtdssp.simulate.meg import meg_scene

        return meg_scene("vns", seconds=seconds or 30.0, seed=seed)
    if name == "meg-epilepsy":
        from rtdssp.simulate.patient import patient_scene

        return patient_scene(seconds=seconds or 30.0, seed=seed)
    if name == "msg-stim":
        from rtdssp.simulate.msg import msg_scene

        return msg_scene(seconds=seconds or 10.0, seed=seed)
    raise UserError(f'there is no scene "{name}". Choose one of: {", ".join(SCENES)}.')
