"""Coherent analogue access: the devices of a group arrive in phase, so the air adds their symbols.

Each group has its own data slot and combiner, and the slots' outputs are added. Simultaneous access is one
group, and orthogonal access is a group for each device.
"""

from hil.access.coherent import detection, precoding, prediction, segments


class CoherentAccess:
    segments = staticmethod(segments.cut_into_segments)
    precode = staticmethod(precoding.precode)
    predict = staticmethod(prediction.predict)
    detect = staticmethod(detection.detect)
