"""Several boards as one radio, aligned over the air.

One board is the leader. It sends a marker (a known burst) that every board receives, the leader included.
That refers each board's captures to the leader's transmit clock and carrier. Each other board then sends and
receives a marker of its own, which refers its transmitter to its receiver, and so to the leader.
"""
