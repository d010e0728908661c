"""The `jaxrs` command."""
