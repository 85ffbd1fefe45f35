"""One file a method. A method asks for points, and never runs a simulator itself."""
