"""The public verbs, which join learning to assessment."""
