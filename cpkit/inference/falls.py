"""The warning that an incidence falls, as negative shares or large weights can make it."""

import numpy as np

from cpkit.exceptions import warn
from cpkit.inference.curve import Curve, path_of, setting_of, variance_at
from cpkit.inference.paths import Steps
from cpkit.inference.scales import within_range

AIPW_REMEDY = "AIPW's shares may be negative: check the models, or use method='mpple'."


def question_fall(curve: Curve, remedy: str = AIPW_REMEDY) -> None:
    """Warn if a step curve that ought only to rise, such as an incidence, falls by more than its standard error."""
    path, setting = path_of(curve), setting_of(curve)
    if not isinstance(path, Steps):
        return
    estimate = within_range(path.estimate, setting.scale, quiet=True)
    falls = np.maximum.accumulate(estimate) - estimate
    least = 1e-9
    if setting.strays:  # nothing else warns of what is clipped, and less than one subject's worth is routine
        falls, least = falls + np.abs(path.estimate - estimate), 1 / max(path.influence.n_units, 1.0)
    if not (falls > least).any():
        return
    # Among the first few failures the error is as small as one step, so that at the start of the band stands in.
    errors = np.sqrt(np.maximum(variance_at(curve, path.knots), variance_at(curve, np.array(setting.band_range[:1]))))
    if falls[worst := np.argmax(falls - errors)] > max(errors[worst] + 1e-9, least):
        warn(
            f"The {setting.quantity.lower()} of {setting.label} falls by {falls[worst]:.3g} by time "
            f"{path.knots[worst]:g}, which is more than its standard error of {errors[worst]:.3g}. Large weights or "
            f"a wrong model can cause this. {remedy}"
        )
