"""Guide types: the protocol that one side follows on a channel."""
