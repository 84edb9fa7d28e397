"""The public `Testbed`: opening the radios, recovering from faults, and scoring against the truth."""
