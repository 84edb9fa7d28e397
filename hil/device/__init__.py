"""A device: its synchroniser, receiver, transmitter and energy store, and its end of the control link."""
