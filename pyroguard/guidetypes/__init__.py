"""A guide type is the protocol that one side follows on a channel."""
