"""From a spec and recorded steps to reachable sets, and a picture of them."""
