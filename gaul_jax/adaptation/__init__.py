"""Warm-up: run chains in windows, and turn their draws and gradients into settings."""
