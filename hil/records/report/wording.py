"""How the report writes numbers, and its plain words for the project's terms."""

import math

from hil.protocol.faults import Cause

BUDGET_PARTS = {
    "noise": "The receivers' noise, which even the best design lets in.",
    "energy_shortfall": "Devices that did not arrive at their proper strength, mostly for want of energy.",
    "channel_estimation": "Channels that were measured inexactly, or moved before the data was sent.",
    "phase": "Devices whose carriers had drifted out of step.",
    "timing": "Devices whose symbols arrived early or late.",
    "clipping": "Signals too strong for the access point's converters.",
    "echoes": "Symbols that leaked into their neighbours, through reflections or filters.",
    "unexplained": "The measured error less all other parts. Chance can make it negative.",
}

CAUSES: dict[str, str] = {
    Cause.CLIPPED: "A signal was too strong for a converter.",
    Cause.LATE: "A burst missed its time, and was not sent.",
    Cause.OVERFLOW: "Received samples were lost.",
    Cause.UNDERFLOW: "A transmitter ran out of samples.",
    Cause.LOCK_LOST: "A radio lost track of the access point's timing.",
    Cause.PHASE_JUMP: "A link's phase jumped, as it does when a radio is retuned.",
    Cause.INTERFERENCE: "Something else was on the air.",
    Cause.BROKEN_PILOT: "The known signal that measures a channel arrived garbled.",
    Cause.MISSING_DEVICE: "A device did not answer in time.",
    Cause.RADIO_LOST: "A radio stopped answering.",
    Cause.STALE_ORDER: "A device refused a command that was out of date.",
    Cause.MISSED_BROADCAST: "A device could not decode its command, and stayed silent.",
}


def figure(number: float, form: str, unit: str = "") -> str:
    if not math.isfinite(number):
        return "n/a"
    text = f"{number:{form}}{unit}"
    return f"−{text[1:]}" if text.startswith("-") else text


def decibels(ratio: float | None) -> str:
    return figure(10 * math.log10(ratio) if ratio and ratio > 0 else math.nan, "z.2f", " dB")
