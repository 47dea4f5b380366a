"""Find the unit of an Open Ephys channel's `bit_volts`, which its files often omit or misstate."""

import math
import re

_INPUT = re.compile(r"ADC|AUX|^AI\d")
_MICROVOLTS = ("uV", "µV", "μV")
_AUXILIARY_STEP = 0.0000374  # volts, on every Intan headstage
# In microvolts, 16 bits of this step would span less than one spike. A smaller step is in volts.
_FINEST_ELECTRODE_STEP = 0.005


def step_units(label: str, step: float, stated: str) -> str:
    """Return the true unit of a channel's step, or "" if it is unknown. "uV" means an electrode.

    The Open Ephys GUI uses microvolts for electrodes and volts for other inputs, whatever unit it
    states.
    """
    if math.isclose(step, _AUXILIARY_STEP, rel_tol=1e-3):
        return "V"
    if stated not in ("", *_MICROVOLTS):
        return stated
    if abs(step) < _FINEST_ELECTRODE_STEP:
        return "V"
    # The earliest versions gave every input an electrode's step.
    return "" if _INPUT.search(label) else "uV"
