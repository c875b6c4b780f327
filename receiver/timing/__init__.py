"""Which pictures were lost, what that taints, and the order and time of display."""
