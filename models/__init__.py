"""The models that ship with ddclang."""
