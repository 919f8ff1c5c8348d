"""The set of models: its gain and update, `EFZRLS`, and the saved model."""
