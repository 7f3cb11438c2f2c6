"""From files to labelled cases: recordings, their true breaths, datasets, and the simulator."""
