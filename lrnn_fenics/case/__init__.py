"""Case files: from TOML to a problem, a method and the outputs that are wanted."""
