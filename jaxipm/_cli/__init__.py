"""The parts of the `jaxipm` command."""
