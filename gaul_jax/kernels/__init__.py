"""One scheme a file, each a pure move of (state, noise)."""
