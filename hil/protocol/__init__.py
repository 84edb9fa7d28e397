"""What the access point and the devices both know: the messages, and the links that carry them."""
