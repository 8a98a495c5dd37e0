"""Direct connections between nodes, over gRPC with mutual TLS."""
