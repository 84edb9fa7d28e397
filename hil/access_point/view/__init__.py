"""What the access point knows of each device. All of it comes from the device's reports and pilots."""

from hil.access_point.view.device import DeviceView

__all__ = ["DeviceView"]
