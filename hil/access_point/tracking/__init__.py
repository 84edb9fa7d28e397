"""What the access point knows of the devices and the channel. All of it comes from reports and captures."""

from hil.access_point.tracking.device import DeviceState

__all__ = ["DeviceState"]
