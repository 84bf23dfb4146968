"""From block summaries to contours: combine, rank, validify. Nothing here names a model or touches user files."""
