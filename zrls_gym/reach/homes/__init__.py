"""Whether a home is true: refuting it, verifying it, and finding one."""
