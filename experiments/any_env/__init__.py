"""Any Gymnasium env on the command line: making it, watching it by a spec, and driving it."""
