"""The slots of a round (pilots, charge, broadcast and data), and the frames that carry them."""
