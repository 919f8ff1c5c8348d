"""The filter of a spec that leaves some noise bound out. It promises nothing."""
