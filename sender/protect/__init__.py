"""The relay that gives an unmodified sender's stream the tag, resends and repair packets."""
