"""The caller's frames, columns and per-row arguments, turned into checked numbers and labels."""
