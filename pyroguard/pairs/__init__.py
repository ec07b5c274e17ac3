"""Finding pairs, from engine calls, annotations and conventions, and translating them."""
