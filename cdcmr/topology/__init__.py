"""The nodes of a run: placements of files and reduce functions, networks, and their YAML files."""
