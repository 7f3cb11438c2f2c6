"""True breaths: files of marks, the capnogram, flow logs, and the setting of their clocks."""
