"""The access point: its radio, its set-up, what it tracks, its design, and its slots."""
