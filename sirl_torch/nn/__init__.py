"""Further bases, deep networks, presets and storage."""
