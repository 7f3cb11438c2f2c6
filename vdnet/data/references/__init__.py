"""Reference breaths, from files of marks, the capnogram and flow logs."""
