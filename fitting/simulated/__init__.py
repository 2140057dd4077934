"""Line shapes from a simulation or from tagged tracks, and the parameters of mismatch."""
