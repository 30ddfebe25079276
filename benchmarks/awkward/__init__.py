"""Long, lossy, slow and cellular links, and liars, in the simulator."""
