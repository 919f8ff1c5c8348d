"""The spec: its schema, the checks of its values, and its expressions."""
