"""Compressed messages, and the copies that both ends keep of them."""
