"""The input layer: from whatever the caller passes to a checked, sorted Panel."""
