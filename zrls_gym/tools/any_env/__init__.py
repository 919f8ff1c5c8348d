"""Any Gymnasium env: making it from its name, watching it by a spec, and driving it."""
