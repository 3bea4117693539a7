"""Zero-sum games, and games of several players."""
