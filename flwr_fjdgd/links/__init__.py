"""Connections between nodes, over gRPC with mutual TLS: direct, or through a hub."""

import os

# gRPC's fork handlers can crash a data loader's workers, which have no use for the links.
# gRPC reads this variable when its first channel is made.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
