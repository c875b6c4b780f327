"""Sockets and files become datagrams."""
