"""The access point, the devices and the round that they run."""
