"""A device: its lock on the access point, its energy store, its sending, and its agent on another host."""
