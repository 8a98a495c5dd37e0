"""The protocol between the server and the nodes, for the built-in app and existing apps."""
