"""Direct connections between nodes, over gRPC with mutual TLS."""

import os

# gRPC's handlers for a fork can crash a data loader's workers, which have no use for the links.
# It reads this when its first channel is made.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
