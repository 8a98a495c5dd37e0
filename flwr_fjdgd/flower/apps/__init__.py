"""Running an existing app peer to peer, on either of Flower's APIs."""
