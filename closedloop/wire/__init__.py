"""ZeroMQ: the encoding of messages, sockets, and the console's client."""
