"""Compressed messages, and the decoded copies that sender and receiver both keep."""
