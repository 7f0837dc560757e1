"""Camera drivers, the service that reduces their frames, and the experiment's client for that service."""
