"""Several boards as one radio, aligned over the air.

One board is the leader. It sends a marker, which every board hears, the leader too. That
puts each board's captures on the leader's transmit count and carrier. Each other board then sends a marker
that it hears itself, which ties its transmitter to its receiver, and so to the leader.
"""
