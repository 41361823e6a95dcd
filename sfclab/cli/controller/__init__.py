"""The commands that run a controller or an agent, and the clients of its REST API."""
