"""Datagrams become one ordered sequence of packets and gaps."""
