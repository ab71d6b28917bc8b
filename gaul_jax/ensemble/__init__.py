"""The scan over steps and the map over particles, blocks and devices."""
