"""The `cssi` command."""
