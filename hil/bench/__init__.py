"""A whole bench: its radios, their upkeep, and the `Testbed` that users drive."""
