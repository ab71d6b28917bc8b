"""Pieces that every layer shares: argument checks, positions, metrics, noise and progress."""
