"""The access point: its radio, what it does with it, and its view of each device."""
