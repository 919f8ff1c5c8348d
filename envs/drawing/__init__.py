"""Pictures of a plant and of its shield's sets. pygame loads only with the first frame."""
