"""What the server and the nodes say to each other, in the built-in app and in any other."""
