"""Between an env and a filter: its observations as states, and its actions as inputs."""
