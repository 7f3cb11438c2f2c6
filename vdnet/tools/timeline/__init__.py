"""The zoomable timeline that the review and the editor share."""
