"""Which observations reach a point, and with what weight."""
