"""Finding pairs, from engine calls, annotations and naming conventions."""
