"""What findings say. Nothing here decides anything."""
