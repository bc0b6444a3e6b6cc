"""The operator's tools: operations, their HTTP API, the metrics and the console."""
