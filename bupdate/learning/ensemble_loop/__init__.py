"""The default method: solving a problem under an ensemble of emulators, until they agree."""
