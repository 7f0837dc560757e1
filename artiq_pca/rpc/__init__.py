"""A sipyco device server, and a client that tolerates server failures."""
