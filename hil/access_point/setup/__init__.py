"""What comes before any round: locking the devices, choosing the gains, and the first charge."""
