"""The emulator among very many inputs, or with derivatives: in the directions that matter."""
