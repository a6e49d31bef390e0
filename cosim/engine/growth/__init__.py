"""How a small disturbance of the rest grows or dies, whatever the rules, clocks and links."""
